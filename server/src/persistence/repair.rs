//! `wane-server repair`: keeps what can be read of a damaged data directory.
//!
//! Every intact frame goes, in order, into one new snapshot with a history of its own. The
//! old files are moved aside, never removed, and only once the new ones are on the disk.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use wane_engine::Version;
use wane_engine::feed::{Offsets, Records};

use super::directory::Directory;
use super::error::{During, Error};
use super::frame::{End, FileKind, Kind, Start};
use super::reader::{Found, Reader};
use super::recovery;
use super::snapshot::SnapshotFile;

#[derive(clap::Args)]
pub struct Repair {
    /// The directory to repair. No server may be using it
    #[arg(long, env = "WANE_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,
}

impl Repair {
    /// Repairs the directory, and reports on standard output.
    pub fn run(&self) -> anyhow::Result<()> {
        let path = &self.data_dir;
        fs::read_dir(path).during("open the data directory", path)?;
        let directory = Directory::lock(path)?;
        let report = match recovery::verify(&directory) {
            Ok(()) => format!("{} needs no repair.\n", path.display()),
            Err(Error::Damaged { path, offset, what }) => {
                let (path, salvaged) = (path.display(), salvage(&directory)?);
                format!("{path} is damaged at offset {offset}: {what}.\n{salvaged}")
            }
            Err(error) => return Err(error.into()),
        };
        Ok(io::stdout().write_all(report.as_bytes())?)
    }
}

struct Salvage {
    file: SnapshotFile,
    version_floor: Version,
    records: usize,
    /// One line for each of the first `MAX_LOSSES` stretches that could not be read.
    losses: Vec<String>,
    lost_bytes: u64,
}

const MAX_LOSSES: usize = 100;

pub(super) fn salvage(directory: &Directory) -> Result<String, Error> {
    let snapshot = directory.numbers(FileKind::Snapshot)?.pop();
    let segments = directory.numbers(FileKind::Segment)?;
    let first = snapshot.unwrap_or(0);
    let number = first.max(segments.last().copied().unwrap_or(0)) + 1;

    let mut salvage = Salvage {
        file: SnapshotFile::create(directory)?,
        version_floor: Version::NONE,
        records: 0,
        losses: Vec::new(),
        lost_bytes: 0,
    };
    let snapshot = snapshot.map(|n| (FileKind::Snapshot, n));
    let segments = segments.iter().filter(|&&n| n >= first);
    for (kind, n) in snapshot
        .into_iter()
        .chain(segments.map(|&n| (FileKind::Segment, n)))
    {
        salvage.read(Reader::open(&directory.path_of(kind, n), kind)?)?;
    }

    let start = Start {
        continues: false,
        version_floor: salvage.version_floor,
        history: super::new_history(),
        offsets: Offsets::default(),
    };
    let snapshot = salvage.file.finish(start.version_floor, start.offsets)?;
    directory.create_segment(number, &start)?;
    directory.publish(snapshot, directory.path_of(FileKind::Snapshot, number))?;

    let aside = directory.path().join(format!("damaged-{number}"));
    fs::create_dir_all(&aside).during("create", &aside)?;
    for old in directory.files_before(number)? {
        let new = aside.join(old.file_name().unwrap_or_default());
        fs::rename(&old, new).during("move", &old)?;
    }
    Ok(format!(
        "{}Kept {} records and skipped {} bytes. The old files are in {}.\n\
         A key whose last change was lost is missing, or back in an older state: \
         run `wane flush` if stale values would do harm.\n",
        salvage.losses.concat(),
        salvage.records,
        salvage.lost_bytes,
        aside.display(),
    ))
}

impl Salvage {
    fn read(&mut self, mut reader: Reader) -> Result<(), Error> {
        let mut payload = Vec::new();
        loop {
            match reader.next(&mut payload)? {
                Found::Nothing => return Ok(()),
                Found::Torn => self.lose(&reader, "the file ends within a frame"),
                Found::Damage(what) => self.lose(&reader, what),
                Found::Frame(Kind::Start) => {
                    self.raise_floor(Start::decode(&payload).map(|start| start.version_floor));
                }
                Found::Frame(Kind::End) => {
                    self.raise_floor(End::decode(&payload).map(|end| end.version_floor));
                }
                Found::Frame(Kind::Records) => self.keep(&reader, &payload)?,
            }
        }
    }

    fn keep(&mut self, reader: &Reader, payload: &[u8]) -> Result<(), Error> {
        let Ok(records) = Records::new(payload).collect::<Result<Vec<_>, _>>() else {
            self.lose(reader, "a record is malformed");
            return Ok(());
        };
        self.records += records.len();
        self.file.append(payload)
    }

    fn raise_floor(&mut self, floor: Option<Version>) {
        self.version_floor = self.version_floor.max(floor.unwrap_or(Version::NONE));
    }

    fn lose(&mut self, reader: &Reader, what: &str) {
        self.lost_bytes += reader.length();
        if self.losses.len() < MAX_LOSSES {
            self.losses.push(format!(
                "{}: skipped {} bytes at offset {}: {what}\n",
                reader.path().display(),
                reader.length(),
                reader.offset(),
            ));
        }
    }
}
