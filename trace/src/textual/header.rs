//! What a column's name says about it.

/// The first four can be the page column, the clearest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Page,
    Object,
    Address,
    /// Bytes or sectors into a disk or a file.
    Offset,
    Operation,
    WriteFlag,
    Cost,
    /// Known, and of no use to us.
    Other,
}

/// The header that `convert` writes when some names could be taken for numbers.
pub(crate) const PAGE_NAME: &str = "page_name";

/// The name without its case, punctuation and bracketed unit: `Page No. (4 KiB)` is `pageno`.
pub(crate) fn key(name: &str) -> String {
    let before_unit = name.split(['(', '[']).next().unwrap_or(name);
    let letters = before_unit.chars().filter(|c| c.is_alphanumeric());
    letters.flat_map(char::to_lowercase).collect()
}

/// The key without an ending such as `id`.
fn stem(key: &str) -> &str {
    let suffixes = ["number", "index", "name", "idx", "num", "id", "no", "nr"];
    let stem = suffixes.iter().find_map(|suffix| key.strip_suffix(suffix));
    stem.unwrap_or(key)
}

pub(crate) fn role(name: &str) -> Option<Role> {
    let key = key(name);
    Some(match stem(&key) {
        "page" | "pages" | "vpn" | "pfn" | "pg" | "virtualpage" | "logicalpage"
        | "pagereference" | "requestedpage" | "pagerequested" => Role::Page,
        "lbn" | "lba" | "block" | "blk" | "obj" | "object" | "key" | "item" | "url" => Role::Object,
        "address" | "addr" | "vaddr" | "virtualaddress" | "memoryaddress" | "byteaddress" => {
            Role::Address
        }
        "offset" | "byteoffset" | "fileoffset" | "iooffset" | "sector" | "startsector" => {
            Role::Offset
        }
        "op" | "operation" | "opcode" | "optype" | "type" | "rw" | "readwrite" | "access"
        | "accesstype" | "iotype" | "mode" | "cmd" | "command" => Role::Operation,
        "write" | "iswrite" | "dirty" => Role::WriteFlag,
        "cost" | "weight" | "penalty" | "misscost" | "misspenalty" | "pagecost" | "pageweight"
        | "fetchcost" | "loadcost" => Role::Cost,
        "time" | "timestamp" | "date" | "size" | "thread" | "user" => Role::Other,
        _ => return None,
    })
}

/// What the numbers of a page column count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Page,
    /// A physical page, which is the same in every process.
    Frame,
    Address,
    Offset,
    Sector,
    /// A disk's block, of some size.
    Block,
    /// An object, which has no neighbours.
    Key,
    Unknown,
}

pub(crate) fn place(name: &str) -> Place {
    match (role(name), stem(&key(name))) {
        (Some(Role::Page), "pfn") => Place::Frame,
        (Some(Role::Page), _) => Place::Page,
        (Some(Role::Address), _) => Place::Address,
        (Some(Role::Offset), "sector" | "startsector") => Place::Sector,
        (Some(Role::Offset), _) => Place::Offset,
        (Some(Role::Object), "lbn" | "lba" | "block" | "blk") => Place::Block,
        (Some(Role::Object), _) => Place::Key,
        _ => Place::Unknown,
    }
}

/// What a length counts.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Measure {
    Bytes,
    Sectors,
    Blocks,
    Pages,
    #[default]
    Unknown,
}

/// A column that bears on which pages a row stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Qualifier {
    /// A disk or a file.
    Device,
    Process,
    Host,
    /// Something else that may have pages of its own.
    Owner,
    Length(Measure),
    /// The size of something, perhaps of the request.
    Size,
    Repeats,
    /// Just `count`.
    Count,
    /// A count of something, perhaps of repeats.
    Tally,
}

pub(crate) fn qualifier(name: &str) -> Option<Qualifier> {
    let key = key(name);
    let by_word = |word: &str| {
        Some(match word {
            "device" | "dev" | "disk" | "drive" | "volume" | "vol" | "lun" | "asu" | "unit"
            | "file" | "inode" | "ino" | "relation" | "relfilenode" => Qualifier::Device,
            "pid" | "tgid" | "asid" | "process" | "proc" => Qualifier::Process,
            "host" => Qualifier::Host,
            "server" | "node" | "machine" | "vm" | "tenant" | "namespace" | "ns" | "app"
            | "application" | "program" | "comm" | "job" | "task" | "container" | "db"
            | "database" | "table" | "tablespace" | "space" | "segment" | "partition"
            | "cgroup" | "bucket" | "fd" | "path" | "filepath" | "major" | "minor" => {
                Qualifier::Owner
            }
            "repeat" | "repeats" | "repetitions" | "reps" | "repeatcount" | "opcount"
            | "reqcount" | "requestcount" => Qualifier::Repeats,
            "count" | "cnt" => Qualifier::Count,
            "n" | "multiplicity" | "freq" | "frequency" | "times" | "hits" | "accesses"
            | "requests" | "ops" => Qualifier::Tally,
            _ => return None,
        })
    };
    let found = by_word(&key).or_else(|| by_word(stem(&key)));
    found.or_else(|| length(name, &key)).or_else(|| {
        let ends = |endings: &[&str]| endings.iter().any(|ending| key.ends_with(ending));
        let size = ends(&["size", "length", "len", "bytes"]).then_some(Qualifier::Size);
        // The rest of a name such as `src_pid` may change its meaning, so it is only suspected.
        let by_last_word = || match by_word(&last_word(name)?)? {
            Qualifier::Repeats | Qualifier::Count | Qualifier::Tally => Some(Qualifier::Tally),
            _ => Some(Qualifier::Owner),
        };
        size.or(ends(&["count"]).then_some(Qualifier::Tally))
            .or_else(by_last_word)
    })
}

/// The last word of a name such as `num_ops` or `blockDeviceId`, before any ending such as `id`.
fn last_word(name: &str) -> Option<String> {
    let mut end = name.len();
    let starts = name.char_indices().rev().filter(|&(at, letter)| {
        let follows = |test: fn(char) -> bool| name[..at].ends_with(test);
        !follows(char::is_alphanumeric) || letter.is_uppercase() && follows(char::is_lowercase)
    });
    starts
        .map(|(at, _)| key(&name[at..std::mem::replace(&mut end, at)]))
        .find(|word| !stem(word).is_empty())
}

/// Reads names such as `len`, `io_size`, `nr_sectors`, `page_count` and `Size (bytes)`.
fn length(name: &str, key: &str) -> Option<Qualifier> {
    let prefixes = [
        "request", "req", "transfer", "xfer", "access", "io", "numberof", "num", "nr", "n",
    ];
    let bare = prefixes.iter().find_map(|prefix| key.strip_prefix(prefix));
    let bare = bare.unwrap_or(key);
    let words = ["size", "length", "len"];
    let counted = words.iter().find_map(|word| bare.strip_prefix(word));
    let bracketed = name.split_once(['(', '[']).map(|(_, unit)| self::key(unit));
    let unit = match (counted, &bracketed) {
        (Some(""), Some(unit)) => unit,
        (Some(unit), _) => unit.strip_prefix("in").unwrap_or(unit),
        (None, _)
            if bare.is_empty() || bare == key && !key.ends_with('s') && !key.ends_with("count") =>
        {
            return None;
        }
        (None, _) => bare.strip_suffix("count").unwrap_or(bare),
    };
    Some(Qualifier::Length(
        match unit.strip_suffix('s').unwrap_or(unit) {
            "byte" | "b" => Measure::Bytes,
            "sector" => Measure::Sectors,
            "block" => Measure::Blocks,
            "page" => Measure::Pages,
            "" if counted.is_some() => Measure::Unknown,
            _ => return counted.map(|_| Qualifier::Size),
        },
    ))
}
