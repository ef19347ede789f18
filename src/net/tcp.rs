//! Time-outs for asynchronous sockets.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

/// A time-out is waited out in this many parts.
const TIMEOUT_PARTS: u32 = 4;

/// Gives `call` a time-out.
///
/// A process that wakes from a pause sees its timers fire before it sees what its sockets have
/// received. So the limit is counted in parts, of which a pause of any length uses up only one.
pub async fn within<T>(
    limit: Duration,
    call: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let mut call = pin!(call);
    for _ in 0..TIMEOUT_PARTS {
        if let Ok(result) = tokio::time::timeout(limit / TIMEOUT_PARTS, &mut call).await {
            return result;
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

pub async fn connect(address: SocketAddr, timeout: Duration) -> io::Result<TcpStream> {
    let stream = within(timeout, TcpStream::connect(address)).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Writes and flushes. A TLS stream may keep what it was given until it is flushed.
pub async fn send(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    stream.write_all(bytes).await?;
    stream.flush().await
}

#[cfg(test)]
mod tests {
    use tokio::task::yield_now;

    use super::*;

    #[tokio::test]
    async fn a_pause_of_this_process_is_no_time_out() {
        let limit = Duration::from_millis(400);
        let call = async {
            yield_now().await;
            std::thread::sleep(2 * limit);
            // Like a reply in a socket, the result shows only after the runtime has fired its
            // timers.
            yield_now().await;
            yield_now().await;
            Ok(())
        };
        assert!(within(limit, call).await.is_ok());
    }

    #[tokio::test]
    async fn a_call_that_never_ends_times_out() {
        let result = within::<()>(Duration::from_millis(20), std::future::pending()).await;
        assert_eq!(result.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
