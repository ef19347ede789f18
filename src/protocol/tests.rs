//! Damaged input, salted cas values, and the edges of the parsers.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;
use crate::buffer::Buffer;
use crate::{fuzz, property};

const REQUESTS: &[u8] = b"get a b\r\ngats 1 a\r\nset a 1 2 3 noreply\r\nabc\r\n\
    cas a 1 2 1 9\r\nx\r\nincr a 1\r\ndelete a 0\r\n\
    mg YQ== b v k q Oab T5\r\nms a 2 ME C7\r\nhi\r\nma a v\r\nme a\r\nflush_all 0\r\n";
const REPLIES: &[u8] = b"VALUE b 0 1\r\nx\r\nEND\r\nVALUE a 0 1 5\r\nx\r\nEND\r\n\
    STORED\r\nSTORED\r\nEXISTS\r\n2\r\nSTORED\r\n\
    DELETED\r\nVA 1 kYQ== b Oab\r\nx\r\nNS\r\nSTORED\r\nVA 1\r\n3\r\nME a cas=4\r\n";
const BINARY: &[u8] = b"\x80\x01\0\x03\x08\0\0\0\0\0\0\x0copaq\0\0\0\0\0\0\0\x07flagtimea bv\
    \x80\x0d\0\x01\0\0\0\0\0\0\0\x01opaq\0\0\0\0\0\0\0\0k";

#[derive(Clone, Debug)]
enum Damage {
    Replace(u8),
    /// Inserts a byte from elsewhere in the sample.
    Insert(Index),
    Remove,
}

/// `sample` with a few bytes damaged, behind the byte that tells a fuzz target how to split it.
fn damaged(sample: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let damage = prop_oneof![
        any::<u8>().prop_map(Damage::Replace),
        any::<Index>().prop_map(Damage::Insert),
        Just(Damage::Remove)
    ];
    (0..8u8, vec((any::<Index>(), damage), 0..4)).prop_map(move |(chunk, damages)| {
        let mut data = sample.clone();
        for (at, damage) in damages {
            let at = at.index(data.len());
            match damage {
                Damage::Replace(byte) => data[at] = byte,
                Damage::Insert(from) => data.insert(at, *from.get(&sample)),
                Damage::Remove => {
                    data.remove(at);
                }
            }
        }
        [&[chunk], &data[..]].concat()
    })
}

/// Every width is as likely as the others, and the edges that clients trip over are among them.
fn cas_value() -> impl Strategy<Value = u64> {
    let edges = select(vec![
        1,
        (1 << 31) - 1,
        1 << 31,
        (1 << 32) - 1,
        1 << 53,
        u64::MAX,
    ]);
    prop_oneof![
        (any::<u64>(), 0..64u32).prop_map(|(bits, shift)| (bits >> shift).max(1)),
        edges
    ]
}

proptest! {
    #![proptest_config(property::cases(3000))]

    #[test]
    fn damaged_text_never_reaches_a_member_damaged(data in damaged(REQUESTS.into())) {
        fuzz::requests(&data);
    }

    #[test]
    fn damaged_packets_never_reach_a_member_damaged(data in damaged(BINARY.into())) {
        fuzz::requests(&data);
    }

    #[test]
    fn damaged_replies_answer_each_request_once(
        data in damaged([REQUESTS, b"\xff", REPLIES].concat()),
    ) {
        fuzz::replies(&data);
    }

    #[test]
    fn a_salted_cas_is_no_wider_than_31_bits_or_than_its_own(
        own in cas_value(),
        hash in any::<u64>(),
    ) {
        let salt = cas::salt(hash);
        let seen = cas::salted(own, salt);
        prop_assert!(seen != 0, "it is shown as {}", seen);
        prop_assert!(seen >> 31 == own >> 31, "it is shown as {}", seen);

        let request = format!("md k C{seen}");
        let mut line = Buffer::default();
        cas::put_request(request.as_bytes(), Expect::Meta(MetaVerb::Delete), salt, &mut line);
        prop_assert_eq!(line.bytes(), format!("md k C{own}").into_bytes());
    }
}

#[test]
fn every_spelling_of_a_base64_key_decodes_alike() {
    let decode = |text: &str| {
        let mut key = Vec::new();
        key::decode(text.as_bytes(), &mut key).then_some(key)
    };
    for spelling in ["Zm8=", "Zm9=", "Z-m.8=", "Zm8=Zm9v"] {
        assert_eq!(decode(spelling).as_deref(), Some(&b"fo"[..]), "{spelling}");
    }
    for spelling in ["Zm8", "Z===", "....", "===="] {
        assert_eq!(decode(spelling), None, "{spelling}");
    }
}

#[test]
fn salted_cas_values_round_trip_and_suit_every_client() {
    let salt = cas::salt(u64::MAX);
    let text = |put: fn(&[u8], Expect, u64, &mut Buffer), line: &str, expect| {
        let mut out = Buffer::default();
        put(line.as_bytes(), expect, salt, &mut out);
        String::from_utf8(out.bytes().to_vec()).unwrap()
    };
    let seen = cas::salted(7, salt);
    assert_ne!(seen, 7);
    assert_eq!(cas::salted(0, salt), 0);
    assert_eq!(
        text(
            cas::put_reply,
            "VALUE c1 0 1 7",
            Expect::Values { cas: true }
        ),
        format!("VALUE c1 0 1 {seen}")
    );
    assert_eq!(
        text(cas::put_reply, "HD kc1 c7", Expect::Meta(MetaVerb::Get)),
        format!("HD kc1 c{seen}")
    );
    assert_eq!(
        text(
            cas::put_request,
            &format!("cas k 0 0 1 {seen}"),
            Expect::Stored
        ),
        "cas k 0 0 1 7"
    );
    assert_eq!(
        text(
            cas::put_request,
            &format!("ms C1 1 ME C{seen}"),
            Expect::Meta(MetaVerb::Set)
        ),
        "ms C1 1 ME C7"
    );
}

#[test]
fn a_long_ttl_becomes_a_date() {
    let now = || std::time::Duration::from_secs(1_700_000_000);
    assert_eq!(exptime_after(2_592_000, now), 2_592_000);
    assert_eq!(exptime_after(2_592_001, now), 1_702_592_001);
    assert_eq!(exptime_after(u64::MAX, now), i32::MAX as u64);
}

#[test]
fn a_key_that_is_too_long_is_found_anywhere_in_a_retrieval() {
    for (before, length) in (0..300).flat_map(|before| [(before, 250), (before, 251)]) {
        for after in ["", " ", " b"] {
            let line = format!("get {}{}{after}", "a ".repeat(before), "k".repeat(length));
            let parsed = text::retrieval(line.as_bytes()).unwrap();
            let is_accepted = matches!(parsed, text::RetrievalLine::Keys(..));
            assert_eq!(is_accepted, length == 250, "{line}");
        }
    }
}

#[test]
fn a_hit_is_taken_only_once_its_line_is_whole_and_valid() {
    let size = |line: &str, cas| {
        reply::Head::parse(line.as_bytes(), Expect::Values { cas })
            .map(|head| head.map(|head| head.size))
    };
    let line = "VALUE k 7 10 99\r\n";
    assert_eq!(size(line, true), Ok(Some(line.len() + 12)));
    for cut in 0..line.len() {
        assert_eq!(size(&line[..cut], true), Ok(None));
    }
    let long = format!("k{} 7 10", "k".repeat(2048));
    for wrong in [
        "k 7 10 99",
        "k 7",
        "k  10",
        "k 7 10 ",
        "k 7 1x",
        "k\n 7 10",
        "k 7 1073741825",
        &long,
    ] {
        assert_eq!(
            size(&format!("VALUE {wrong}\r\n"), false),
            Err(reply::Garbled::Unexpected),
            "{wrong}"
        );
    }
}
