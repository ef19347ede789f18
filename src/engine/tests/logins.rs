//! A proxy that wants a password.

use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;

use super::scene::{Scene, keys_of};
use crate::engine::Settings;
use crate::property;

fn locked() -> Scene {
    let check = Arc::new(|user: &[u8], password: &[u8]| user == b"ann" && password == b"se cret");
    Scene::plain(&Settings {
        password_check: Some(check),
        ..Settings::default()
    })
}

#[test]
fn commands_behind_the_right_password_run_and_those_before_it_do_not() {
    let mut scene = locked();
    let [a] = keys_of(0);
    let delete = format!("delete {a}\r\n");
    scene.send(&format!(
        "{delete}set auth 0 0 6\r\nann se\r\n{delete}set auth 0 0 11\r\nann se cret\r\n{delete}"
    ));
    scene.answer(0, &delete, "DELETED\r\n");
    let [none, wrong] = [
        "CLIENT_ERROR unauthenticated\r\n",
        "CLIENT_ERROR authentication failure\r\n",
    ];
    assert_eq!(
        scene.received(),
        format!("{none}{wrong}{none}STORED\r\nDELETED\r\n")
    );
}

fn request() -> impl Strategy<Value = Vec<u8>> {
    let text = "(get|set|mg|ms|flush_all|stats|lru_crawler metadump all|config get cluster)\
                ( [0-3a]){0,5}\r\n";
    let binary = (
        any::<u8>(),
        0..3u8,
        prop_oneof![Just(0u8), Just(4), Just(8)],
    )
        .prop_map(|(opcode, key, extras)| {
            let header = [0x80, opcode, 0, key, extras, 0, 0, 0, 0, 0, 0, key + extras];
            [
                &header[..],
                &[0; 12],
                &vec![b'a'; usize::from(key + extras)],
            ]
            .concat()
        });
    prop_oneof![
        text.prop_map(String::into_bytes),
        binary,
        vec(any::<u8>(), 0..40)
    ]
}

proptest! {
    #![proptest_config(property::cases(512))]

    #[test]
    fn without_the_password_nothing_reaches_a_member(requests in vec(request(), 1..6)) {
        let mut scene = locked();
        scene.harness.clients.get_mut(&scene.client).unwrap().unsent = requests.concat();
        scene.harness.run(scene.now);
        prop_assert_eq!([scene.asked(0), scene.asked(1)], ["", ""]);
    }
}
