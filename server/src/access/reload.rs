//! A value that is made from files, and made again when they change.
//!
//! The files' contents are polled, which works however they are replaced, through Kubernetes'
//! swapped links too. Contents that can't be used leave the old value in force.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, ensure};
use tokio::{sync::watch, task::spawn_blocking, time::sleep};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const MAX_FILE_BYTES: u64 = 4 << 20;

/// A file as it was read.
#[derive(Clone, PartialEq)]
pub struct Source {
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

pub struct Reloading<T>(Arc<Shared<T>>);

struct Shared<T> {
    value: watch::Sender<T>,
    generation: AtomicU64,
}

type Make<T> = fn(&[Source]) -> anyhow::Result<T>;

impl<T: Send + Sync + 'static> Reloading<T> {
    /// `make` gets one source for each of `paths`, in order. `what` names the value in the log.
    pub fn start(what: &'static str, paths: &[&Path], make: Make<T>) -> anyhow::Result<Self> {
        let paths: Arc<[PathBuf]> = paths.iter().map(PathBuf::from).collect();
        let sources = read_all(&paths)?;
        let shared = Arc::new(Shared {
            value: watch::Sender::new(make(&sources)?),
            generation: AtomicU64::new(0),
        });
        tokio::spawn(poll(what, paths, sources, make, Arc::downgrade(&shared)));
        Ok(Self(shared))
    }

    pub fn current(&self) -> watch::Ref<'_, T> {
        self.0.value.borrow()
    }

    /// Counts the reloads.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.0.generation.load(Ordering::Acquire)
    }

    pub async fn changed_since(&self, generation: u64) {
        let mut changes = self.0.value.subscribe();
        // The sender lives as long as `self`.
        let _ = changes.wait_for(|_| self.generation() != generation).await;
    }
}

impl<T> Clone for Reloading<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

async fn poll<T>(
    what: &str,
    paths: Arc<[PathBuf]>,
    first: Vec<Source>,
    make: Make<T>,
    shared: Weak<Shared<T>>,
) {
    let mut handled = Ok(first);
    let mut previous = handled.clone();
    loop {
        sleep(POLL_INTERVAL).await;
        let paths = paths.clone();
        let read = spawn_blocking(move || read_all(&paths).map_err(|error| format!("{error:#}")));
        let (Ok(latest), Some(shared)) = (read.await, shared.upgrade()) else {
            return;
        };
        // Files are taken only once they hold still: half of one may well be valid.
        if latest == previous && latest != handled {
            handled = latest.clone();
            let sources = handled.as_deref().map_err(String::clone);
            match sources.and_then(|sources| make(sources).map_err(|error| format!("{error:#}"))) {
                Ok(value) => {
                    shared.value.send_modify(|current| {
                        *current = value;
                        shared.generation.fetch_add(1, Ordering::Release);
                    });
                    tracing::info!("reloaded {what}");
                }
                Err(cause) => tracing::error!("keeping {what} as before: {cause}"),
            }
        }
        previous = latest;
    }
}

fn read_all(paths: &[PathBuf]) -> anyhow::Result<Vec<Source>> {
    let read = |path: &PathBuf| {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read {}", path.display()))?;
        let fits = bytes.len() as u64 <= MAX_FILE_BYTES;
        ensure!(
            fits,
            "{} is over 4 MiB; is it the right file?",
            path.display()
        );
        let path = path.clone();
        Ok(Source { path, bytes })
    };
    paths.iter().map(read).collect()
}

impl Source {
    /// The text, with `\n` between lines, however an editor saved it.
    ///
    /// Tokens and PEM are ASCII, so a code page can matter only in comments and needs no guess.
    pub fn text(&self) -> String {
        let unmarked = match self.bytes[..] {
            [1..=255, 0, ..] => encoding_rs::UTF_16LE,
            [0, 1..=255, ..] => encoding_rs::UTF_16BE,
            _ => encoding_rs::UTF_8,
        };
        let (text, ..) = unmarked.decode(&self.bytes);
        // Joined files have marks in their middle, and DOS ends a file with Ctrl-Z.
        let text = text.trim_end_matches('\x1a').replace('\u{feff}', "");
        text.replace("\r\n", "\n").replace('\r', "\n")
    }
}
