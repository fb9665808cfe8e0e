//! The data directory: its lock, its files' names, and how a file enters it.
//!
//! Snapshot N holds the keys from which segment N goes on, so it replaces every file with a
//! lower number. A file gets its name only once its first contents are on the disk.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::error::{During, Error};
use super::frame::{FORMAT, FileKind, HEADER_BYTES, Header, Kind, Start};

const LOCK: &str = "lock";
const PROMOTED: &str = "promoted";
const DRAFT_PREFIX: &str = "wane-draft-";

/// A data directory that this process alone uses.
pub(super) struct Directory {
    path: PathBuf,
    drafts: AtomicU64,
    _lock: File,
}

impl Directory {
    /// Creates the directory if need be, and locks it.
    pub(super) fn lock(path: &Path) -> Result<Self, Error> {
        if !path.is_dir() {
            let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
            created.during("create the data directory", path)?;
            sync_directory(&path.join(".."))?;
        }
        let lock = create(&path.join(LOCK))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                path: path.to_owned(),
                drafts: AtomicU64::new(0),
                _lock: lock,
            }),
            Err(TryLockError::WouldBlock) => Err(Error::InUse(path.to_owned())),
            Err(TryLockError::Error(cause)) => Err(cause).during("lock", path),
        }
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn path_of(&self, kind: FileKind, number: u64) -> PathBuf {
        self.path.join(format!("{number:010}{}", suffix(kind)))
    }

    /// The numbers of the files of one kind, in ascending order.
    pub(super) fn numbers(&self, kind: FileKind) -> Result<Vec<u64>, Error> {
        let number = |name: &String| {
            let digits = name.strip_suffix(suffix(kind))?;
            let ours = digits.len() == 10 && digits.bytes().all(|byte| byte.is_ascii_digit());
            digits.parse().ok().filter(|_| ours)
        };
        let mut numbers: Vec<u64> = self.names()?.iter().filter_map(number).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// The segments and snapshots with a number below `number`.
    pub(super) fn files_before(&self, number: u64) -> Result<Vec<PathBuf>, Error> {
        let mut paths = Vec::new();
        for kind in [FileKind::Snapshot, FileKind::Segment] {
            let older = self.numbers(kind)?.into_iter().filter(|&n| n < number);
            paths.extend(older.map(|n| self.path_of(kind, n)));
        }
        Ok(paths)
    }

    /// Removes the files that snapshot `number` replaces. A failure only wastes space.
    pub(super) fn remove_before(&self, number: u64) {
        let files = self.files_before(number);
        if let Err(error) = files.and_then(|files| files.iter().try_for_each(|path| remove(path))) {
            tracing::warn!("{error}");
        }
    }

    /// Removes the drafts that a crash left.
    pub(super) fn remove_drafts(&self) -> Result<(), Error> {
        let names = self.names()?;
        let mut drafts = names.iter().filter(|name| name.starts_with(DRAFT_PREFIX));
        drafts.try_for_each(|name| remove(&self.path.join(name)))
    }

    /// Begins a file that holds `contents` and has no lasting name yet.
    pub(super) fn draft(&self, contents: &[u8]) -> Result<Draft, Error> {
        let serial = self.drafts.fetch_add(1, Ordering::Relaxed);
        let path = self.path.join(format!("{DRAFT_PREFIX}{serial}"));
        let mut output = Output {
            file: Arc::new(create(&path)?),
            path: path.clone(),
            length: 0,
        };
        let name = DraftName(path);
        output.cut()?;
        output.append(contents)?;
        Ok(Draft { output, name })
    }

    /// Gives a draft its name, durably.
    pub(super) fn publish(&self, draft: Draft, path: PathBuf) -> Result<Output, Error> {
        draft.output.sync()?;
        fs::rename(&draft.name.0, &path).during("create", &path)?;
        sync_directory(&self.path)?;
        Ok(Output {
            path,
            ..draft.output
        })
    }

    /// Creates a segment that holds no records yet, durably.
    pub(super) fn create_segment(&self, number: u64, start: &Start) -> Result<Output, Error> {
        let mut draft = self.draft(&FileKind::Segment.header())?;
        draft.output.append_frame(Kind::Start, &start.encode())?;
        self.publish(draft, self.path_of(FileKind::Segment, number))
    }

    /// The file that records a promotion.
    pub(super) fn promotion_path(&self) -> PathBuf {
        self.path.join(PROMOTED)
    }

    /// The primary that this server followed until it was promoted.
    pub(super) fn promoted_from(&self) -> Result<Option<String>, Error> {
        let path = self.promotion_path();
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.during("read", &path)?,
        };
        let text = String::from_utf8_lossy(&bytes);
        let fields = text.trim_end().split_once(' ');
        match fields.map(|(format, primary)| (format.parse(), primary)) {
            Some((Ok(FORMAT), primary)) => Ok(Some(primary.to_owned())),
            _ => Err(Error::UnreadablePromotion(path)),
        }
    }

    pub(super) fn set_promoted_from(&self, primary: Option<&str>) -> Result<(), Error> {
        let path = self.promotion_path();
        match primary {
            Some(primary) => {
                let draft = self.draft(format!("{FORMAT} {primary}\n").as_bytes())?;
                self.publish(draft, path).map(drop)
            }
            None if path.exists() => remove(&path).and_then(|()| sync_directory(&self.path)),
            None => Ok(()),
        }
    }

    fn names(&self) -> Result<Vec<String>, Error> {
        let entries = fs::read_dir(&self.path).during("list", &self.path)?;
        let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let names: std::io::Result<_> = names.collect();
        names.during("list", &self.path)
    }
}

/// A file that is being appended to.
#[derive(Clone)]
pub(super) struct Output {
    pub(super) file: Arc<File>,
    pub(super) path: PathBuf,
    /// Up to the end of the last append that succeeded.
    pub(super) length: u64,
}

impl Output {
    /// Opens a file of which only the first `length` bytes count.
    pub(super) fn reopen(path: PathBuf, length: u64) -> Result<Self, Error> {
        let file = Arc::new(create(&path)?);
        Ok(Self { file, path, length })
    }

    pub(super) fn append_frame(&mut self, kind: Kind, payload: &[u8]) -> Result<(), Error> {
        let mut frame = [&[0; HEADER_BYTES], payload].concat();
        self.append_in_place(kind, &mut frame)
    }

    /// Appends a frame whose payload follows `HEADER_BYTES` spare bytes, without copying it.
    pub(super) fn append_in_place(&mut self, kind: Kind, frame: &mut [u8]) -> Result<(), Error> {
        let (header, payload) = frame.split_at_mut(HEADER_BYTES);
        header.copy_from_slice(&Header::encode(kind, payload, self.length));
        self.append(frame)
    }

    /// Drops whatever an unfinished append left.
    pub(super) fn cut(&self) -> Result<(), Error> {
        self.file.set_len(self.length).during("cut", &self.path)
    }

    pub(super) fn sync(&self) -> Result<(), Error> {
        self.file.sync_data().during("sync", &self.path)
    }

    fn append(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let written = self.file.write_all_at(bytes, self.length);
        written.during("write", &self.path)?;
        self.length += bytes.len() as u64;
        Ok(())
    }
}

/// A file that is removed unless it is published.
pub(super) struct Draft {
    pub(super) output: Output,
    name: DraftName,
}

struct DraftName(PathBuf);

impl Drop for DraftName {
    fn drop(&mut self) {
        // It is gone if it was published, and the next start removes it if this fails.
        let _ = fs::remove_file(&self.0);
    }
}

pub(super) fn remove(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.during("remove", path),
    }
}

fn create(path: &Path) -> Result<File, Error> {
    let mut options = File::options();
    options.write(true).create(true).truncate(false).mode(0o600);
    options.open(path).during("open", path)
}

fn sync_directory(path: &Path) -> Result<(), Error> {
    let directory = File::open(path).during("open", path)?;
    directory.sync_all().during("sync", path)
}

fn suffix(kind: FileKind) -> &'static str {
    match kind {
        FileKind::Segment => ".log",
        FileKind::Snapshot => ".snapshot",
    }
}
