//! Reads the memory limit of the process's Linux control group (cgroup), by which containers and
//! job schedulers cap its memory.

use std::fs::read_to_string;
use std::path::Path;

/// The version of the cgroup file system. A machine may mount both versions, with the memory
/// controller under either.
#[derive(Clone, Copy)]
enum CgroupVersion {
    V1,
    V2,
}

/// A mount of a cgroup hierarchy.
struct CgroupMount<'a> {
    /// The path of the group at the root of the mount. Inside a container, it is the container's
    /// own group.
    root_group: &'a str,
    mount_point: &'a str,
}

fn has_memory_controller(controllers: &str) -> bool {
    controllers.split(',').any(|name| name == "memory")
}

impl CgroupVersion {
    /// Parses the process's group from a line of `/proc/self/cgroup`, such as
    /// `4:memory:/slurm/job_7`. Returns `None` unless the line is for this version's memory
    /// controller.
    fn parse_group(self, line: &str) -> Option<&str> {
        let (_, rest) = line.split_once(':')?;
        let (controllers, group) = rest.split_once(':')?;
        let matches_version = match self {
            Self::V1 => has_memory_controller(controllers),
            Self::V2 => controllers.is_empty(),
        };
        matches_version.then_some(group)
    }

    /// Parses a line of `/proc/self/mountinfo`, whose fields are listed in proc(5). Returns `None`
    /// unless it mounts this version's memory controller.
    fn parse_mount(self, line: &str) -> Option<CgroupMount<'_>> {
        let (mount_fields, file_system) = line.split_once(" - ")?;
        let file_system: Vec<&str> = file_system.split(' ').collect();
        let matches_version = match (self, &file_system[..]) {
            (Self::V1, ["cgroup", _, options, ..]) => has_memory_controller(options),
            (Self::V2, ["cgroup2", ..]) => true,
            _ => false,
        };
        // The fourth and fifth fields are the root of the mount and the mount point.
        let mut fields = mount_fields.split(' ').skip(3);
        matches_version.then_some(CgroupMount {
            root_group: fields.next()?,
            mount_point: fields.next()?,
        })
    }

    fn default_mount(self) -> CgroupMount<'static> {
        let mount_point = match self {
            Self::V1 => "/sys/fs/cgroup/memory",
            Self::V2 => "/sys/fs/cgroup",
        };
        CgroupMount {
            root_group: "/",
            mount_point,
        }
    }

    /// Returns the memory limits, in bytes, that the files in a group's `folder` state. For no
    /// limit, version 2 writes `max`, which is skipped, and version 1 writes a number beyond any
    /// machine's memory.
    fn read_limits(self, folder: &Path) -> Vec<u64> {
        let read = |name: &str| read_to_string(folder.join(name)).unwrap_or_default();
        let mut limit_texts = Vec::new();
        match self {
            Self::V1 => {
                limit_texts.push(read("memory.limit_in_bytes"));
                // The hierarchical limit includes the groups above a container, whose folders the
                // container cannot see.
                for line in read("memory.stat").lines() {
                    limit_texts.extend(
                        line.strip_prefix("hierarchical_memory_limit ")
                            .map(String::from),
                    );
                }
            }
            Self::V2 => limit_texts.push(read("memory.max")),
        }
        limit_texts
            .iter()
            .filter_map(|bytes| bytes.trim().parse().ok())
            .collect()
    }
}

/// Returns the smallest memory limit, in bytes, of this process's group and its ancestors. `root`
/// is the folder that holds `proc` and `sys`, which is `/` outside tests.
pub fn memory_limit(root: &Path) -> Option<u64> {
    let groups = read_to_string(root.join("proc/self/cgroup")).ok()?;
    let mounts = read_to_string(root.join("proc/self/mountinfo")).unwrap_or_default();
    let mut limits = Vec::new();
    for version in [CgroupVersion::V1, CgroupVersion::V2] {
        let Some(group) = groups.lines().find_map(|line| version.parse_group(line)) else {
            continue;
        };
        let listed_mounts = mounts.lines().filter_map(|line| version.parse_mount(line));
        for mount in listed_mounts.chain([version.default_mount()]) {
            let Ok(below_mount) = Path::new(group).strip_prefix(mount.root_group) else {
                continue;
            };
            let mount_folder = root.join(mount.mount_point.trim_start_matches('/'));
            for folder in below_mount.ancestors() {
                limits.extend(version.read_limits(&mount_folder.join(folder)));
            }
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The number that version 1 writes for no limit, which is 2^63 − 4096.
    const NO_LIMIT_IN_V1: &str = "9223372036854771712\n";

    /// Returns the memory limit on a machine that has only these `files`, each given as a path and
    /// its contents.
    fn limit_with(files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (name, contents) in files {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, contents).unwrap();
        }
        memory_limit(root.path())
    }

    #[test]
    fn a_job_step_under_version_1_has_the_limit_of_its_job() {
        let limit = limit_with(&[
            (
                "proc/self/cgroup",
                "5:cpu,cpuacct:/other\n4:memory:/job/step\n0::/\n",
            ),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", NO_LIMIT_IN_V1),
            ("sys/fs/cgroup/memory/other/memory.limit_in_bytes", "1000\n"),
            ("sys/fs/cgroup/memory/job/memory.limit_in_bytes", "2000\n"),
            (
                "sys/fs/cgroup/memory/job/step/memory.limit_in_bytes",
                NO_LIMIT_IN_V1,
            ),
        ]);
        assert_eq!(limit, Some(2_000));
    }

    #[test]
    fn a_container_under_version_1_sees_its_own_group_at_the_mount_point() {
        let mount = "30 25 0:27 /docker/abc /cgroups/m ro master:9 - cgroup cgroup rw,cpu,memory\n";
        let mut files = vec![
            ("proc/self/cgroup", "4:cpu,memory:/docker/abc/task\n"),
            ("proc/self/mountinfo", mount),
            ("cgroups/m/task/memory.limit_in_bytes", "3000\n"),
        ];
        assert_eq!(limit_with(&files), Some(3_000));
        files.push((
            "cgroups/m/memory.stat",
            "cache 1\nhierarchical_memory_limit 2500\n",
        ));
        assert_eq!(limit_with(&files), Some(2_500));
    }

    #[test]
    fn version_2_may_have_a_limit_above_or_none() {
        let mut files = vec![
            ("proc/self/cgroup", "0::/pod/own\n"),
            ("sys/fs/cgroup/pod/own/memory.max", "max\n"),
        ];
        assert_eq!(limit_with(&files), None);
        files.push(("sys/fs/cgroup/pod/memory.max", "4000\n"));
        assert_eq!(limit_with(&files), Some(4_000));
        assert_eq!(limit_with(&[]), None);
    }
}
