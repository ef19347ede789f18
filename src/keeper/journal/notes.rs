//! Finds and deletes the notes in which proxies name the keys that they have written.

use std::io;

use super::items::TIMEOUT;
use crate::handoff::{NOTE_SLOTS, note_key};
use crate::keeper::memcached::{Memcached, control};
use crate::net::Connection;
use crate::protocol::{MetaLine, MetaVerb};

/// The keys of the slots that hold a note.
pub async fn stored(connection: &mut Connection) -> io::Result<Vec<String>> {
    // Unlike a get, `me` leaves the member's hit rate alone.
    for slot in 0..NOTE_SLOTS {
        connection.push(MetaLine::debug(note_key(slot)), None);
    }
    let mut keys = Vec::new();
    for slot in 0..NOTE_SLOTS {
        if control::read_details(connection).await?.is_some() {
            keys.push(note_key(slot));
        }
    }
    Ok(keys)
}

/// Deletes all notes and the `other_items`, once no handoff runs. They would expire, but count as
/// items until memcached notices.
pub async fn delete_with(memcached: &Memcached, other_items: &[String]) -> io::Result<()> {
    let mut connection = memcached.connect(TIMEOUT).await?;
    let notes = stored(&mut connection).await?;
    for key in notes.iter().chain(other_items) {
        connection.push(MetaLine::delete(key), None);
        connection.meta(MetaVerb::Delete).await?;
    }
    Ok(())
}
