//! Why a data directory can't be used. Each message names the file and the remedy.

use std::io;
use std::path::{Path, PathBuf};

use super::frame::FORMAT;

/// A fault in a data directory, or in reaching it.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action} {}: {cause}", path.display())]
    Io {
        action: &'static str,
        path: PathBuf,
        cause: io::Error,
    },
    #[error(
        "{} is in use by another wane-server; stop that one, or choose another --data-dir",
        .0.display()
    )]
    InUse(PathBuf),
    #[error(
        "{} is damaged at offset {offset}: {what}. No file was changed. Restore the directory \
         from a backup, or keep what can be read with `wane-server repair --data-dir {}`",
        path.display(),
        path.parent().unwrap_or(path).display()
    )]
    Damaged {
        path: PathBuf,
        offset: u64,
        what: String,
    },
    #[error(
        "{} has format {format} (at offset 8), and this server reads up to format {FORMAT}. \
         No file was changed. Run the newer wane-server that wrote it, or choose another \
         --data-dir",
        path.display()
    )]
    Newer { path: PathBuf, format: u32 },
    #[error(
        "cannot load {} at offset {offset}: {cause}. No file was changed. Raise --max-memory, \
         or start with `--eviction auto` to keep the keys that fit",
        path.display()
    )]
    Refused {
        path: PathBuf,
        offset: u64,
        cause: wane_engine::Error,
    },
    #[error(
        "{} is damaged, or of a newer format. Remove it to follow --replica-of, or start \
         without that flag to stay a primary",
        .0.display()
    )]
    UnreadablePromotion(PathBuf),
    #[error("the feed dropped changes before they were written")]
    Overtaken,
    #[error("the server is stopping, or its keys were replaced")]
    Interrupted,
    /// An earlier fault, which has not mended.
    #[error("{0}")]
    Failing(String),
}

impl Error {
    pub(super) fn damaged(path: &Path, offset: u64, what: impl Into<String>) -> Self {
        Self::Damaged {
            path: path.to_owned(),
            offset,
            what: what.into(),
        }
    }
}

/// Names the file that an I/O error is about.
pub(super) trait During<T> {
    fn during(self, action: &'static str, path: &Path) -> Result<T, Error>;
}

impl<T> During<T> for io::Result<T> {
    fn during(self, action: &'static str, path: &Path) -> Result<T, Error> {
        self.map_err(|cause| Error::Io {
            action,
            path: path.to_owned(),
            cause,
        })
    }
}
