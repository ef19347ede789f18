//! Feeds arbitrary bytes to the code that reads what another keeper sends.

use tokio::io::{join, sink};

use super::link::login;
use super::link::transfer::{self, FirstLine, MessageHeader};
use super::receiving::arrival::{Arrival, ArrivedValue};
use super::receiving::value_room::ValueRoom;
use crate::handoff;

/// The limit on values is small, so that short inputs reach every way of reading one.
const MAX_ITEM_SIZE: usize = 5 << 10;

/// Reads `input` as a whole connection to the handoff port, as bare messages, and as the answer to
/// a query for the pulse. Whatever decodes must encode to the same again.
pub fn fuzz_stream(input: &[u8]) {
    // The readers set timers. None fires, since a slice never keeps its reader waiting.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build();
    let Ok(runtime) = runtime else { return };
    runtime.block_on(async {
        check_connection(input).await;
        check_messages(input).await;
        check_pulse(input).await;
    });
}

/// Returns how many messages followed a valid hello.
async fn check_connection(input: &[u8]) -> usize {
    let mut stream = join(input, sink());
    let admits = |token: &[u8]| token.starts_with(b"user");
    let Ok(line) = login::read_first_line(&mut stream, false, admits).await else {
        return 0;
    };
    assert!(line.len() as u64 <= transfer::MAX_LINE_LENGTH);

    let Ok(first_line) = FirstLine::decode(&line) else {
        return 0;
    };
    let again = FirstLine::decode(&first_line.encode());
    assert_eq!(again.ok(), Some(first_line));

    let (rest, _) = stream.into_inner();
    check_messages(rest).await
}

/// Returns how many messages were read.
async fn check_messages(mut input: &[u8]) -> usize {
    let room = ValueRoom::new(MAX_ITEM_SIZE);
    let mut count = 0;
    loop {
        let before = input;
        let Ok(arrival) = Arrival::read(&mut input, &room).await else {
            return count;
        };
        let consumed = &before[..before.len() - input.len()];
        count += 1;

        let mut encoded = Vec::new();
        arrival.header.encode(&mut encoded);
        encoded.extend_from_slice(&arrival.key);
        if let ArrivedValue::Whole { bytes, .. } = &arrival.value {
            assert!(bytes.bytes().len() <= MAX_ITEM_SIZE);
            encoded.extend_from_slice(bytes.bytes());
            assert_eq!(encoded, consumed);
        } else {
            check_skipped(arrival.header, &encoded, consumed);
        }
    }
}

/// A value that is skipped must still be consumed whole, or the stream would be out of step.
fn check_skipped(header: MessageHeader, header_and_key: &[u8], consumed: &[u8]) {
    let value = consumed.strip_prefix(header_and_key);
    assert_eq!(value.map(<[u8]>::len), Some(header.value_length as usize));
}

async fn check_pulse(input: &[u8]) {
    let Ok(pulse) = transfer::read_pulse(input).await else {
        return;
    };
    let again = handoff::decode(&handoff::encode(&pulse));
    assert_eq!(again.ok(), Some(pulse));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handoff::Pulse;
    use crate::keeper::link::transfer::{MessageKind, Usage};

    const MESSAGES: usize = 6;

    fn valid_connection() -> Vec<u8> {
        let mut bytes = concat!(
            "login other wrong\nlogin user right\n",
            r#"{"format":1,"handoff":{"number":1,"fingerprint":2},"#,
            r#""from":{"name":"a","address":"10.0.0.1:1"}}"#,
            "\n"
        )
        .as_bytes()
        .to_vec();
        let store = MessageHeader {
            usage: Some(Usage {
                was_read: true,
                idle: 9,
            }),
            ..MessageHeader::of(MessageKind::Store)
        };
        for size in [3, MAX_ITEM_SIZE, MAX_ITEM_SIZE + 1] {
            store.put(b"key", &vec![b'v'; size], &mut bytes);
        }
        MessageHeader::of(MessageKind::Delete).put(b"key", b"", &mut bytes);
        MessageHeader::of(MessageKind::Sync).put(b"", b"", &mut bytes);
        MessageHeader::of(MessageKind::Done).put(b"", b"", &mut bytes);
        bytes
    }

    #[tokio::test]
    async fn the_checks_reach_the_end_of_a_valid_connection() {
        assert_eq!(check_connection(&valid_connection()).await, MESSAGES);
    }

    #[test]
    fn damaged_streams_pass_the_checks() {
        let mut random = fastrand::Rng::with_seed(1);
        for valid in [valid_connection(), handoff::encode(&Pulse::default())] {
            fuzz_stream(&valid);
            for _ in 0..1000 {
                let mut bytes = valid.clone();
                // The lines and the first headers are at the front.
                let position = random.usize(..bytes.len().min(200));
                bytes[position] = random.u8(..);
                fuzz_stream(&bytes);
                fuzz_stream(&bytes[..random.usize(..bytes.len())]);
            }
        }
    }
}
