//! What a start makes of files that were cut or changed, and faults that no test can ask of a
//! real disk.

use std::fs::{self, File};
use std::path::Path;

use tempfile::TempDir;
use wane_engine::{Condition, Lifetime, ManualClock, Options, Role, Scope};

use super::alarm::Alarm;
use super::frame::{FILE_HEADER_BYTES, FileKind};
use super::*;

/// A log and its snapshots, without the threads that would tend them.
struct Rig {
    keyspace: Arc<Keyspace>,
    directory: Arc<Directory>,
    log: Arc<Log>,
    snapshots: Snapshots,
    _subscription: Subscription,
    _home: TempDir,
}

fn keyspace() -> (Arc<Keyspace>, Subscription) {
    let keyspace = Keyspace::new(Options::default(), Arc::new(ManualClock::at(1_000_000)));
    let subscription = keyspace.feed().subscribe(Interest::NewValues);
    (Arc::new(keyspace), subscription)
}

/// How many keys a start would find.
pub(super) fn keys_loaded_from(directory: &Directory) -> Result<u64, Error> {
    let (keyspace, _subscription) = keyspace();
    keyspace.set_role(Role::Loading);
    recovery::load(directory, &keyspace, &Alarm::default())?;
    Ok(keyspace.stats().total().keys)
}

impl Rig {
    fn new() -> Self {
        let home = TempDir::new().unwrap();
        let directory = Arc::new(Directory::lock(home.path()).unwrap());
        let (keyspace, subscription) = keyspace();
        let log = Arc::new(Log::suspended(
            keyspace.clone(),
            directory.clone(),
            Fsync::Always,
        ));
        log.continue_from(keyspace.feed().head());
        Self {
            snapshots: Snapshots::new(keyspace.clone(), directory.clone(), log.clone()),
            keyspace,
            directory,
            log,
            _subscription: subscription,
            _home: home,
        }
    }

    /// Writes two new keys in one transaction, and returns the size of the segment after it.
    fn write_pair(&self, serial: usize, value: &[u8]) -> usize {
        let names = [format!("left {serial}"), format!("right {serial}")];
        let keys = names
            .each_ref()
            .map(|name| self.keyspace.key(name.as_bytes()));
        let mut session = self.keyspace.session();
        let written = session.atomically(Scope::Keys(&keys), 0, |session| {
            let set = |key| {
                session
                    .set(key, value, Lifetime::Forever, Condition::Always)
                    .map(drop)
            };
            keys.into_iter().try_for_each(set)
        });
        written.unwrap();
        self.log.catch_up().unwrap();
        fs::metadata(self.segment()).unwrap().len() as usize
    }

    fn segment(&self) -> PathBuf {
        self.directory
            .path_of(FileKind::Segment, self.log.end().number)
    }

    fn reload(&self) -> Result<u64, Error> {
        keys_loaded_from(&self.directory)
    }

    /// Flips a bit in each byte of a file in turn, and expects each to stop a start.
    fn assert_every_flip_is_found(&self, path: &Path) {
        let bytes = fs::read(path).unwrap();
        for index in 0..bytes.len() {
            let mut changed = bytes.clone();
            changed[index] ^= 1 << (index % 8);
            fs::write(path, changed).unwrap();
            match recovery::verify(&self.directory) {
                Err(Error::Damaged {
                    path: named,
                    offset,
                    ..
                }) => {
                    assert!(named == path && offset <= index as u64, "byte {index}");
                }
                Err(Error::Newer { .. }) => assert!(index < FILE_HEADER_BYTES),
                other => panic!("byte {index} gave {other:?}"),
            }
        }
    }
}

#[test]
fn log_cut_at_any_byte_keeps_the_whole_transactions_before_the_cut() {
    let rig = Rig::new();
    let ends: Vec<_> = (0..4)
        .map(|serial| rig.write_pair(serial, b"value"))
        .collect();
    let bytes = fs::read(rig.segment()).unwrap();
    for cut in ends[0]..=bytes.len() {
        fs::write(rig.segment(), &bytes[..cut]).unwrap();
        let whole = ends.iter().filter(|&&end| end <= cut).count();
        assert_eq!(rig.reload().unwrap(), 2 * whole as u64, "cut at {cut}");
    }
}

#[test]
fn sectors_that_a_power_loss_left_blank_are_a_torn_tail() {
    let rig = Rig::new();
    let first = rig.write_pair(0, b"value");
    let end = rig.write_pair(1, &[7; 2000]);
    rig.write_pair(2, b"value");
    let bytes = fs::read(rig.segment()).unwrap();
    for blank_from in [first].into_iter().chain((512..end).step_by(512)) {
        let mut torn = bytes.clone();
        torn[blank_from..].fill(0);
        fs::write(rig.segment(), torn).unwrap();
        assert_eq!(rig.reload().unwrap(), 2, "blank from {blank_from}");
    }
}

#[test]
fn changed_byte_in_the_log_never_passes_for_a_torn_tail() {
    let rig = Rig::new();
    for serial in 0..3 {
        rig.write_pair(serial, b"value");
    }
    rig.assert_every_flip_is_found(&rig.segment());
}

#[test]
fn changed_byte_in_a_snapshot_stops_the_start() {
    let rig = Rig::new();
    rig.write_pair(0, b"value");
    rig.snapshots.take().unwrap();
    rig.assert_every_flip_is_found(&rig.directory.path_of(FileKind::Snapshot, 2));
}

#[test]
fn missing_file_stops_the_start() {
    let rig = Rig::new();
    rig.write_pair(0, b"value");
    rig.snapshots.take().unwrap();
    for serial in 1..3 {
        rig.write_pair(serial, b"value");
        rig.log.rotate().unwrap();
    }
    for path in rig.directory.files_before(4).unwrap() {
        let bytes = fs::read(&path).unwrap();
        fs::remove_file(&path).unwrap();
        let error = rig.reload().unwrap_err().to_string();
        assert!(error.contains("missing"), "{}: {error}", path.display());
        fs::write(&path, bytes).unwrap();
    }
    assert_eq!(rig.reload().unwrap(), 6);
}

#[test]
fn failed_sync_is_not_tried_again_and_a_snapshot_restarts_the_log() {
    let rig = Rig::new();
    rig.write_pair(0, b"value");
    // Writes to it succeed and are lost, and a sync fails: just what a failing disk does.
    rig.log
        .divert(File::options().write(true).open("/dev/null").unwrap());
    rig.write_pair(1, b"value");
    assert!(rig.log.sync().is_err());
    rig.log.mend();
    assert!(rig.log.check().is_err() && rig.log.is_abandoned());
    assert_eq!(rig.reload().unwrap(), 2);

    rig.snapshots.take().unwrap();
    rig.write_pair(2, b"value");
    assert_eq!(rig.reload().unwrap(), 6);
}

#[test]
fn crash_before_a_restarting_snapshot_has_its_name_leaves_the_old_files_in_force() {
    let rig = Rig::new();
    rig.write_pair(0, b"value");
    let (old, bytes) = (rig.segment(), fs::read(rig.segment()).unwrap());
    rig.log.suspend();
    rig.keyspace.discard();
    rig.snapshots.replace_files().unwrap();
    assert_eq!(rig.reload().unwrap(), 0);

    fs::remove_file(rig.directory.path_of(FileKind::Snapshot, 2)).unwrap();
    fs::write(old, bytes).unwrap();
    assert_eq!(rig.reload().unwrap(), 2);
}
