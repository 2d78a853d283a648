//! What a column's name says about it.

/// The first three can be the page column, the clearest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Page,
    Object,
    Address,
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

pub(crate) fn role(name: &str) -> Option<Role> {
    let key = key(name);
    let suffixes = ["number", "index", "name", "idx", "num", "id", "no", "nr"];
    let stem = suffixes.iter().find_map(|suffix| key.strip_suffix(suffix));
    Some(match stem.unwrap_or(&key) {
        "page" | "pages" | "vpn" | "pfn" | "pg" | "virtualpage" | "logicalpage"
        | "pagereference" | "requestedpage" | "pagerequested" => Role::Page,
        "lbn" | "lba" | "block" | "blk" | "obj" | "object" | "key" | "item" | "url" => Role::Object,
        "address" | "addr" | "vaddr" | "virtualaddress" | "memoryaddress" | "byteaddress" => {
            Role::Address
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
