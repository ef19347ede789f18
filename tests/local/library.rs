//! `memring::Client`.

use std::time::Duration;

use memring::{CasOutcome, Client, Error, Value};

use crate::support::{Cache, free_address, numbered};

/// The pause between two rounds of increments.
const ROUND_PACE: Duration = Duration::from_millis(2);

#[tokio::test]
async fn every_call_and_its_errors() {
    let mut cache = Cache::kept(2, 2);
    let proxy = cache.proxy(&[]);
    let client = Client::builder()
        .members_file(cache.file("library"))
        .read_errors(true)
        .connect()
        .await
        .unwrap();
    let year = Duration::from_secs(365 * 24 * 3600);
    assert!(!client.replace("a", "1").await.unwrap());
    assert!(client.add("a", "1").await.unwrap());
    assert!(!client.add("a", "2").await.unwrap());
    assert!(
        client
            .replace("a", Value::new("10").flags(3).ttl(year))
            .await
            .unwrap()
    );
    assert_eq!(
        [
            client.incr("a", 5).await.unwrap(),
            client.decr("a", 3).await.unwrap(),
            client.incr("b", 1).await.unwrap()
        ],
        [Some(15), Some(12), None]
    );
    let item = client.get("a").await.unwrap().unwrap();
    assert_eq!(item.data, b"12");
    assert_eq!(item.flags, 3);
    assert!(item.ttl.unwrap().abs_diff(year).as_secs() < 60);
    assert_eq!(
        client.cas("a", "text", item.cas).await.unwrap(),
        CasOutcome::Stored
    );
    assert_eq!(
        client.cas("b", "text", item.cas).await.unwrap(),
        CasOutcome::NotFound
    );
    assert_eq!(proxy.connect().get("a").as_deref(), Some("text"));
    assert!(matches!(client.incr("a", 1).await, Err(Error::NotANumber)));
    assert!(client.touch("a", Duration::from_secs(9)).await.unwrap());
    assert!(client.delete("a").await.unwrap());
    assert!(matches!(
        client.set("a", &vec![0; 20 << 20]).await,
        Err(Error::TooLarge)
    ));
    assert!(matches!(
        client.get_multi(["a", ""]).await,
        Err(Error::InvalidKey)
    ));
    // A key cannot smuggle a command in.
    client.set("x\r\nflush_all", "safe").await.unwrap();
    assert_eq!(
        client.get("x\r\nflush_all").await.unwrap().unwrap().data,
        b"safe"
    );

    let lost = proxy.key_of(0);
    let kept = proxy.key_of(1);
    client.set(&kept, "v").await.unwrap();
    cache.memcached(0).process.freeze();
    assert!(
        tokio::time::timeout(Duration::from_millis(10), client.get(&lost))
            .await
            .is_err()
    );
    assert!(matches!(client.get(&lost).await, Err(Error::Unavailable)));
    assert_eq!(
        client
            .get_multi([&lost, &kept])
            .await
            .unwrap()
            .into_keys()
            .collect::<Vec<_>>(),
        [&kept]
    );
    assert!(matches!(
        Client::builder().connect().await,
        Err(Error::Setup(_))
    ));
}

#[tokio::test]
async fn every_call_can_move_to_another_thread_and_a_large_multi_get_keeps_its_keys_apart() {
    let cache = Cache::plain(1, 1);
    let client = Client::builder()
        .member("a", cache.pods[0].address.to_string())
        .connect()
        .await
        .unwrap();
    let keys = numbered("key", 10_000);
    cache
        .memcached(0)
        .connect()
        .set_all(keys.iter().step_by(2).map(|key| (key.clone(), key.clone())));
    let task = tokio::spawn(async move {
        let cas = client.get("key:0").await?.unwrap().cas;
        client.cas("key:0", "key:0", cas).await?;
        client
            .set("n", "1")
            .await
            .and(client.add("n", "1").await)
            .and(client.replace("n", "1").await)?;
        client.incr("n", 1).await.and(client.decr("n", 1).await)?;
        client
            .touch("n", Duration::ZERO)
            .await
            .and(client.delete("n").await)?;
        client.get_multi(keys).await
    });
    let items = task.await.unwrap().unwrap();
    assert_eq!(items.len(), 5000);
    assert!(items.iter().all(|(key, item)| item.data == key.as_bytes()));
}

#[tokio::test]
async fn a_touch_fails_where_a_read_misses() {
    let client = Client::builder()
        .member("a", free_address().to_string())
        .connect()
        .await
        .unwrap();
    assert_eq!(client.get("a").await.unwrap(), None);
    assert!(matches!(
        client.touch("a", Duration::ZERO).await,
        Err(Error::Unavailable)
    ));
}

#[tokio::test]
async fn clones_count_exactly_through_a_scale_out() {
    let mut cache = Cache::kept(5, 2);
    let proxy = cache.proxy(&[]);
    let client = Client::builder()
        .members_file(cache.file("library"))
        .connect()
        .await
        .unwrap();
    let keys = numbered("counter", 20);
    proxy.connect().store(&keys, "0");
    let scaling = tokio::task::spawn_blocking(move || {
        cache.scale(5);
        cache.settle(&[&proxy]);
        (cache, proxy)
    });
    let mut rounds = 0;
    while !scaling.is_finished() {
        rounds += 1;
        let tasks = keys
            .iter()
            .map(|key| (client.clone(), key.clone()))
            .map(|(client, key)| tokio::spawn(async move { client.incr(key, 1).await }));
        for count in futures::future::join_all(tasks).await {
            assert_eq!(count.unwrap().unwrap(), Some(rounds));
        }
        tokio::time::sleep(ROUND_PACE).await;
    }
    let (_cache, proxy) = scaling.await.unwrap();
    assert_eq!(proxy.connect().count_with(&keys, &rounds.to_string()), 20);
    assert_eq!(client.get_multi(&keys).await.unwrap().len(), 20);
}
