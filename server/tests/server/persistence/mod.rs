//! A server with `--data-dir`: restarts, crashes, damaged files and a full disk.

mod crashes;
mod faults;
mod restarts;

use std::{collections::BTreeMap, fs, path::PathBuf};

use tempfile::TempDir;

use crate::fixture::Server;

pub struct DataDir(TempDir);

impl DataDir {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    pub fn flags<'a>(&'a self, more: &[&'a str]) -> Vec<&'a str> {
        [&["--data-dir", self.path()], more].concat()
    }

    pub fn start(&self, more: &[&str]) -> Server {
        Server::start(&self.flags(more))
    }

    /// The files whose names contain `text`, oldest first.
    fn find(&self, text: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(&self.0).unwrap().map(Result::unwrap);
        let found = entries.filter(|entry| entry.file_name().to_str().unwrap().contains(text));
        let mut paths: Vec<_> = found.map(|entry| entry.path()).collect();
        paths.sort();
        paths
    }

    fn newest(&self, text: &str) -> PathBuf {
        self.find(text).pop().unwrap()
    }

    fn bytes(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let read = |path: PathBuf| (path.clone(), fs::read(path).unwrap());
        self.find("").into_iter().map(read).collect()
    }
}
