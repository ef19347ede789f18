//! A value that is made from files, and made again when they change.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tracing::{error, info};

use crate::clock;
use crate::sync::lock;
use crate::time::Time;

/// The files are read when they are needed, and no more often than this.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);
const MAX_SIZE: usize = 1 << 20;

/// Why a file cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct FileError {
    path: PathBuf,
    problem: String,
}

/// One file's bytes, and its path for errors.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct FileContent {
    path: PathBuf,
    pub bytes: Vec<u8>,
}

impl FileContent {
    fn read(path: &Path) -> Result<Self, FileError> {
        let mut content = Self {
            path: path.into(),
            bytes: Vec::new(),
        };
        let mut read = || {
            File::open(path)?
                .take(MAX_SIZE as u64 + 1)
                .read_to_end(&mut content.bytes)
        };
        match read() {
            Ok(..=MAX_SIZE) => Ok(content),
            Ok(_) => Err(content.error("the file is larger than the limit of 1 MiB")),
            Err(error) => Err(content.error(error)),
        }
    }

    pub fn error(&self, problem: impl std::fmt::Display) -> FileError {
        FileError {
            path: self.path.clone(),
            problem: problem.to_string(),
        }
    }
}

type Parse<T> = Box<dyn Fn(&[FileContent]) -> Result<T, FileError> + Send + Sync>;

/// A value that is made from files, such as a certificate and its key.
///
/// The files are opened by path each time, so a Secret's swap of its symlink is seen like any other
/// change. The owner also asks for the value every second, with [`keep_fresh`]. The last good
/// content is then a recent one, and a broken file is reported at once.
pub(super) struct WatchedFiles<T> {
    paths: Vec<PathBuf>,
    parse: Parse<T>,
    last_reading: Mutex<LastReading<T>>,
}

/// What the files held when they were last read.
struct LastReading<T> {
    /// The value of the last contents that could be used.
    value: Arc<T>,
    /// The latest contents, good or not.
    contents: Result<Vec<FileContent>, FileError>,
    checked: Time,
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<FileContent>, FileError> {
    paths.iter().map(|path| FileContent::read(path)).collect()
}

impl<T> WatchedFiles<T> {
    /// `parse` is given the contents in the order of `paths`.
    pub fn open(
        paths: Vec<PathBuf>,
        parse: impl Fn(&[FileContent]) -> Result<T, FileError> + Send + Sync + 'static,
    ) -> Result<Self, FileError> {
        let contents = read_all(&paths)?;
        let last_reading = LastReading {
            value: Arc::new(parse(&contents)?),
            contents: Ok(contents),
            checked: clock::now(),
        };
        Ok(Self {
            paths,
            parse: Box::new(parse),
            last_reading: Mutex::new(last_reading),
        })
    }

    /// The current value, which is the same `Arc` until the files have changed.
    pub fn get(&self) -> Arc<T> {
        let mut last_reading = lock(&self.last_reading);
        let now = clock::now();
        if now.since(last_reading.checked) >= CHECK_INTERVAL {
            last_reading.checked = now;
            self.reload(&mut last_reading);
        }
        last_reading.value.clone()
    }

    /// Reads the files, and makes the value again if they have changed.
    fn reload(&self, last_reading: &mut LastReading<T>) {
        let contents = read_all(&self.paths);
        // A second reading shows that the files were not replaced in the middle of the first.
        if contents == last_reading.contents || contents != read_all(&self.paths) {
            return;
        }

        let parsed = match &contents {
            Ok(contents) => (self.parse)(contents),
            Err(error) => Err(error.clone()),
        };
        match parsed {
            Ok(value) => {
                info!(files = ?self.paths, "using the new credentials");
                last_reading.value = Arc::new(value);
            }
            Err(error) => error!(%error, "keeping the last good credentials"),
        }
        last_reading.contents = contents;
    }
}

/// Calls `refresh` every second, for ever.
pub async fn keep_fresh(refresh: impl Fn()) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        refresh();
    }
}
