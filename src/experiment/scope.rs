//! Whether a program's processes are taken one by one or together.

/// What one k, one policy and one trace are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// Each process.
    Process,
    /// The program with every process that it starts.
    Tree,
}

impl Scope {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Process => "process",
            Self::Tree => "tree",
        }
    }
}

impl std::str::FromStr for Scope {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = [Self::Process, Self::Tree]
            .into_iter()
            .find(|it| it.name() == text);
        found.ok_or_else(|| "give `process` for one k each, or `tree` for one k in all".into())
    }
}
