//! What the process may use and does use, as the operating system tells it.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Assumed where the system does not say how much memory it has.
const FALLBACK_MEMORY: usize = 1 << 30;

/// The least of the machine's memory and the limits of the process's cgroup and its ancestors.
pub fn memory_available() -> usize {
    memory_under(Path::new("/")).unwrap_or(FALLBACK_MEMORY)
}

/// The bytes of the process that are in memory, its code included.
pub fn resident_bytes() -> Option<usize> {
    resident_and_file_backed().map(|(resident, _)| resident)
}

/// The same without code and other mapped files, which the system can drop at will.
pub fn anonymous_bytes() -> Option<usize> {
    resident_and_file_backed().map(|(resident, files)| resident.saturating_sub(files))
}

/// The user and system time of all threads.
pub fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime)
        .try_into()
        .unwrap_or_default()
}

fn resident_and_file_backed() -> Option<(usize, usize)> {
    let statm = fs::read_to_string("/proc/self/statm").ok()?;
    let mut pages = statm.split_whitespace().skip(1).map(str::parse::<usize>);
    let mut bytes = || Some(pages.next()?.ok()? * rustix::param::page_size());
    Some((bytes()?, bytes()?))
}

fn memory_under(root: &Path) -> Option<usize> {
    let read = |path: &str| fs::read_to_string(root.join(path)).unwrap_or_default();
    let meminfo = read("proc/meminfo");
    let total = meminfo
        .lines()
        .find_map(|line| line.strip_prefix("MemTotal:"));
    let ram_kib = total.and_then(|total| total.split_whitespace().next()?.parse::<usize>().ok());

    let files = limit_files(&read("proc/self/cgroup"), &read("proc/self/mountinfo"));
    // "max", version 2's word for no limit, is not a number. Version 1 has a huge one.
    let limits = files.iter().filter_map(|file| {
        let text = fs::read_to_string(root.join(file.strip_prefix("/").ok()?)).ok()?;
        text.trim().parse().ok()
    });
    limits.chain(ram_kib.map(|kib| kib << 10)).min()
}

/// The limits' files in each cgroup from the process's own up to where its hierarchy is mounted.
fn limit_files(cgroups: &str, mountinfo: &str) -> Vec<PathBuf> {
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let cgroup_where = |is_wanted: &dyn Fn(&str) -> bool| {
        cgroups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            is_wanted(controllers).then_some(Path::new(path))
        })
    };
    let files_of_mount = |line: &str| {
        let (mount, filesystem) = line.split_once(" - ")?;
        let (cgroup, names): (_, &[_]) = match filesystem.split(' ').collect::<Vec<_>>()[..] {
            // Beyond `memory.high` the kernel throttles a process that has nothing to give back.
            ["cgroup2", ..] => (
                cgroup_where(&str::is_empty)?,
                &["memory.max", "memory.high"],
            ),
            ["cgroup", _, options] if has_memory(options) => {
                (cgroup_where(&has_memory)?, &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        let mut paths = mount.split(' ').skip(3).map(Path::new);
        let (mounted_part, mount_point) = (paths.next()?, paths.next()?);
        let below = cgroup.strip_prefix(mounted_part).unwrap_or(Path::new(""));
        Some(
            below
                .ancestors()
                .flat_map(|dir| {
                    names
                        .iter()
                        .map(move |name| mount_point.join(dir).join(name))
                })
                .collect::<Vec<_>>(),
        )
    };
    mountinfo
        .lines()
        .filter_map(files_of_mount)
        .flatten()
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1_MOUNT: &str =
        "30 25 0:26 /docker/abc /sys/fs/cgroup/memory ro master:9 - cgroup cgroup rw,memory";
    const V2_MOUNT: &str = "31 25 0:27 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw,nsdelegate";

    fn memory_with(files: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [("proc/meminfo", "MemTotal:   8388608 kB\n")]
            .iter()
            .chain(files)
        {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        memory_under(root.path())
    }

    #[test]
    fn version_1_limit_is_found_in_a_container_and_capped_by_ram() {
        for (limit, expected) in [
            ("268435456\n", 256 << 20),
            ("9223372036854771712\n", 8 << 30),
        ] {
            let memory = memory_with(&[
                ("proc/self/cgroup", "5:cpu:/\n4:memory:/docker/abc\n0::/\n"),
                ("proc/self/mountinfo", V1_MOUNT),
                ("sys/fs/cgroup/memory/memory.limit_in_bytes", limit),
            ]);
            assert_eq!(memory, Some(expected));
        }
    }

    #[test]
    fn version_2_limit_of_an_ancestor_applies() {
        let memory = memory_with(&[
            ("proc/self/cgroup", "0::/pod/wane\n"),
            ("proc/self/mountinfo", V2_MOUNT),
            ("sys/fs/cgroup/pod/wane/memory.max", "max\n"),
            ("sys/fs/cgroup/pod/memory.max", "134217728\n"),
        ]);
        assert_eq!(memory, Some(128 << 20));
    }

    #[test]
    fn version_2_throttling_counts_as_a_limit() {
        let memory = memory_with(&[
            ("proc/self/cgroup", "0::/wane.service\n"),
            ("proc/self/mountinfo", V2_MOUNT),
            ("sys/fs/cgroup/wane.service/memory.max", "max\n"),
            ("sys/fs/cgroup/wane.service/memory.high", "134217728\n"),
        ]);
        assert_eq!(memory, Some(128 << 20));
    }

    #[test]
    fn without_a_cgroup_the_machine_decides() {
        assert_eq!(memory_with(&[]), Some(8 << 30));
    }
}
