//! The names of the formats.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::Compression;

/// A way to store a trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Our own captures.
    Pwt,
    /// Page numbers or names, one or many to a line.
    Text,
    /// A table with a column of pages.
    Csv,
    /// A hexadecimal byte address a line, with an optional operation.
    Address,
    /// The output of `valgrind --tool=lackey --trace-mem=yes`.
    Lackey,
    /// The traces of the ARC paper.
    Arc,
    /// The Microsoft Research Cambridge block traces.
    Msr,
    /// The Storage Performance Council's block traces.
    Spc,
    /// VMware's binary block traces.
    Vscsi,
    /// libCacheSim's binary format.
    OracleGeneral,
    /// libCacheSim's binary format with a header.
    Lcs,
    /// A NumPy array.
    Npy,
    /// Bare little-endian integers of 32 bits.
    U32,
    /// Bare little-endian integers of 64 bits.
    U64,
    /// The default output of `blkparse`.
    Blkparse,
}

impl Format {
    /// The first ten of [`EVERY`](Self::EVERY). Its length is part of its type, so it cannot grow.
    pub const ALL: [Self; 10] = *Self::EVERY.first_chunk().unwrap();

    /// Every format.
    pub const EVERY: &[Self] = &[
        Self::Pwt,
        Self::Text,
        Self::Csv,
        Self::Address,
        Self::Lackey,
        Self::Arc,
        Self::Msr,
        Self::Spc,
        Self::Vscsi,
        Self::OracleGeneral,
        Self::Lcs,
        Self::Npy,
        Self::U32,
        Self::U64,
        Self::Blkparse,
    ];

    /// The name that it is parsed from.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pwt => "pwt",
            Self::Text => "text",
            Self::Csv => "csv",
            Self::Address => "address",
            Self::Lackey => "lackey",
            Self::Arc => "arc",
            Self::Msr => "msr",
            Self::Spc => "spc",
            Self::Vscsi => "vscsi",
            Self::OracleGeneral => "oracle-general",
            Self::Lcs => "lcs",
            Self::Npy => "npy",
            Self::U32 => "u32",
            Self::U64 => "u64",
            Self::Blkparse => "blkparse",
        }
    }

    /// Whether [`write`](crate::write()) can produce it.
    pub fn is_writable(self) -> bool {
        matches!(
            self,
            Self::Pwt | Self::Text | Self::Csv | Self::OracleGeneral
        )
    }

    pub(crate) fn is_binary(self) -> bool {
        matches!(
            self,
            Self::Pwt
                | Self::Vscsi
                | Self::OracleGeneral
                | Self::Lcs
                | Self::Npy
                | Self::U32
                | Self::U64
        )
    }

    /// The format that a file's name suggests, looking past `.gz`, `.zst` and `.xz`.
    pub fn of_path(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy().to_lowercase();
        let mut endings = name.split('.').skip(1).collect::<Vec<_>>();
        if Compression::of_path(path).is_some() {
            endings.pop();
        }
        if endings.len() > 1 && endings.last() == Some(&"bin") {
            endings.pop();
        }
        Some(match *endings.last()? {
            "pwt" => Self::Pwt,
            "txt" | "text" => Self::Text,
            "csv" | "tsv" => Self::Csv,
            "lackey" => Self::Lackey,
            "lis" | "arc" => Self::Arc,
            "msr" => Self::Msr,
            "spc" => Self::Spc,
            "vscsi" | "vscsitrace" => Self::Vscsi,
            "oraclegeneral" | "oracle-general" | "oracle" => Self::OracleGeneral,
            "lcs" => Self::Lcs,
            "npy" => Self::Npy,
            "u32" => Self::U32,
            "u64" => Self::U64,
            "blkparse" => Self::Blkparse,
            _ => return None,
        })
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Format {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let plain = |name: &str| name.to_lowercase().replace(['-', '_'], "");
        let wanted = match plain(text).as_str() {
            "txt" => "text".to_owned(),
            "tsv" => "csv".to_owned(),
            other => other.to_owned(),
        };
        let is_wanted = |format: &Self| plain(format.name()) == wanted;
        let names = Vec::from_iter(Self::EVERY.iter().map(|it| it.name()));
        Self::EVERY.iter().copied().find(is_wanted).ok_or_else(|| {
            let all = names.join(", ");
            match pagewarden_text::nearest(text, names) {
                Some(near) => format!("did you mean `{near}`? The formats are {all}"),
                None => format!("the formats are {all}"),
            }
        })
    }
}
