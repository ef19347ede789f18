//! Reads the messages of one sender's stream, within the inbox's cap on memory.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::io::{AsyncBufRead, AsyncReadExt};
use tokio::time::timeout;

use super::value_room::{ReservedRoom, ValueRoom};
use crate::buffer::Storage;
use crate::handoff;
use crate::keeper::link::transfer::MessageHeader;

/// A value up to this size takes no room under the cap. A stream holds only one message at a time.
const MAX_SMALL_SIZE: usize = 4 << 10;
/// A value is given up after this many waits without a byte, if others need its room. A pause of
/// this process uses up only one of the waits.
const MAX_SILENT_WAITS: u32 = 4;
const WAIT: Duration = Duration::from_millis(250);

/// One message of a sender, read to its end. A message without a key or a value has empty ones.
pub struct Arrival {
    pub header: MessageHeader,
    pub key: Vec<u8>,
    pub value: ArrivedValue,
}

pub enum ArrivedValue {
    Whole {
        bytes: Storage,
        _room: Option<ReservedRoom>,
    },
    /// The value was skipped, because it exceeds memcached's limit.
    TooLarge,
    /// The value was skipped, because its sender fell silent while others needed the room.
    Stalled,
}

impl ArrivedValue {
    fn small(bytes: Storage) -> Self {
        Self::Whole { bytes, _room: None }
    }
}

impl Arrival {
    pub async fn read(
        stream: &mut (impl AsyncBufRead + Unpin),
        room: &ValueRoom,
    ) -> io::Result<Self> {
        let header = MessageHeader::read(stream).await?;
        if header.kind.needs_ack() {
            return Ok(Self {
                header,
                key: Vec::new(),
                value: ArrivedValue::small(Storage::default()),
            });
        }

        let mut key = vec![0; header.key_length.into()];
        stream.read_exact(&mut key).await?;
        if !handoff::is_application_key(&key) {
            return Err(ErrorKind::InvalidData.into());
        }

        let size = header.value_length as usize;
        let value = if !room.can_hold(size) {
            skip(stream, size).await?;
            ArrivedValue::TooLarge
        } else if size > MAX_SMALL_SIZE {
            let reserved = room.take(header.value_length).await?;
            read_into_room(stream, size, reserved).await?
        } else {
            let mut bytes = Storage::new(size);
            stream.read_exact(bytes.bytes_mut()).await?;
            ArrivedValue::small(bytes)
        };
        Ok(Self { header, key, value })
    }
}

/// Reads a value of `size` bytes, or skips it if its sender stalls while others need the room.
async fn read_into_room(
    stream: &mut (impl AsyncBufRead + Unpin),
    size: usize,
    room: ReservedRoom,
) -> io::Result<ArrivedValue> {
    let mut bytes = Storage::new(size);
    let mut filled = 0;
    let mut silent_waits = 0;
    while filled < size {
        if let Ok(count) = timeout(WAIT, stream.read(&mut bytes.bytes_mut()[filled..])).await {
            match count? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => filled += count,
            }
            silent_waits = 0;
            continue;
        }

        silent_waits = MAX_SILENT_WAITS.min(silent_waits + 1);
        if silent_waits == MAX_SILENT_WAITS && room.is_wanted() {
            drop(bytes);
            drop(room);
            skip(stream, size - filled).await?;
            return Ok(ArrivedValue::Stalled);
        }
    }
    Ok(ArrivedValue::Whole {
        bytes,
        _room: Some(room),
    })
}

async fn skip(stream: &mut (impl AsyncBufRead + Unpin), count: usize) -> io::Result<()> {
    let mut unwanted = stream.take(count as u64);
    let skipped = tokio::io::copy_buf(&mut unwanted, &mut tokio::io::sink()).await?;
    if skipped < count as u64 {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;
    use tokio::io::{AsyncWriteExt, BufReader, DuplexStream, duplex};

    use super::*;
    use crate::keeper::link::transfer::MessageKind;

    const MAX_ITEM_SIZE: usize = 2 << 20;

    fn store(size: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        MessageHeader::of(MessageKind::Store).put(b"key", &vec![b'v'; size], &mut bytes);
        bytes
    }

    /// Both ends of a stream on which `bytes` have been sent.
    async fn stream_with(bytes: &[u8]) -> (DuplexStream, BufReader<DuplexStream>) {
        let (mut sender, receiver) = duplex(2 * MAX_ITEM_SIZE);
        sender.write_all(bytes).await.unwrap();
        (sender, BufReader::new(receiver))
    }

    async fn is_whole(mut stream: impl AsyncBufRead + Unpin, room: &ValueRoom) -> bool {
        let message = Arrival::read(&mut stream, room).await.unwrap();
        matches!(message.value, ArrivedValue::Whole { .. })
    }

    #[tokio::test(start_paused = true)]
    async fn a_large_value_waits_for_room_and_smaller_ones_pass_it() {
        let room = ValueRoom::new(MAX_ITEM_SIZE);
        let taken = [
            room.take(MAX_ITEM_SIZE as u32).await,
            room.take(MAX_ITEM_SIZE as u32).await,
        ];
        let large = store(MAX_ITEM_SIZE);
        let mut waiting = pin!(is_whole(&large[..], &room));
        assert_eq!(waiting.as_mut().now_or_never(), None);
        for size in [10, 1 << 20] {
            assert!(is_whole(&store(size)[..], &room).await);
        }
        drop(taken);
        assert!(waiting.await);
    }

    #[tokio::test(start_paused = true)]
    async fn a_sender_that_stalls_in_mid_value_loses_only_that_value() {
        let room = ValueRoom::new(MAX_ITEM_SIZE);
        let _taken = room.take(MAX_ITEM_SIZE as u32).await;
        let large = store(MAX_ITEM_SIZE);
        let (mut sender, mut stalled) = stream_with(&large[..1000]).await;
        let healthy = async {
            assert!(is_whole(&large[..], &room).await);
            sender
                .write_all(&[&large[1000..], &store(10)].concat())
                .await
                .unwrap();
        };
        let began = tokio::time::Instant::now();
        let (was_kept, ()) = tokio::join!(biased; is_whole(&mut stalled, &room), healthy);
        assert!(!was_kept);
        assert_eq!(began.elapsed(), Duration::from_secs(1));
        assert!(
            is_whole(&mut stalled, &room).await,
            "the stream is still in step"
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_value_is_kept_while_nobody_needs_its_room() {
        let room = ValueRoom::new(MAX_ITEM_SIZE);
        let large = store(MAX_ITEM_SIZE);
        let (mut sender, stalled) = stream_with(&large[..1000]).await;
        let resume = async {
            tokio::time::sleep(WAIT * (MAX_SILENT_WAITS + 1)).await;
            sender.write_all(&large[1000..]).await.unwrap();
        };
        assert!(tokio::join!(is_whole(stalled, &room), resume).0);
    }
}
