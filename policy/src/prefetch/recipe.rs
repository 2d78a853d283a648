//! A named way to build a prefetcher, once for each mapping.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use pagewarden_text::nearest;
use pagewarden_text::options::{self, Mistake};

use super::leap::Leap;
use super::readahead::Readahead;
use super::{MOST_PAGES, Prefetcher};
use crate::PolicyError;

const NONE: &str = "none";
const DEFAULT_PAGES: u64 = 8;

type Build = dyn Fn() -> Box<dyn Prefetcher> + Send + Sync;
type BuildWithPages = fn(u64) -> Box<dyn Prefetcher>;

const TABLE: [(&str, BuildWithPages); 2] = [
    ("readahead", |pages| Box::new(Readahead::new(pages))),
    ("leap", |pages| Box::new(Leap::new(pages))),
];

/// Which prefetcher to use. The default is none.
///
/// It parses from `none`, `readahead` or `leap`. The last two take the most pages that a miss may
/// load, as in `readahead:pages=32`.
#[derive(Clone)]
pub struct Prefetch {
    name: String,
    pub(super) build: Option<Arc<Build>>,
    builtin: bool,
}

impl Prefetch {
    /// A prefetcher of your own. `build` is called for each mapping.
    pub fn new<P: Prefetcher + 'static>(
        name: impl Into<String>,
        build: impl Fn() -> P + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            build: Some(Arc::new(move || Box::new(build()))),
            builtin: false,
        }
    }

    /// Whether nothing is prefetched.
    pub fn is_none(&self) -> bool {
        self.build.is_none()
    }

    /// Whether it is one of this crate's own, whatever its name.
    #[doc(hidden)]
    pub fn is_builtin(&self) -> bool {
        self.builtin
    }
}

impl Default for Prefetch {
    fn default() -> Self {
        Self {
            name: NONE.to_owned(),
            build: None,
            builtin: true,
        }
    }
}

impl FromStr for Prefetch {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        let (name, rest) = options::after_name(text);
        if name.eq_ignore_ascii_case(NONE) {
            let refusal = || PolicyError::Usage(format!("prefetcher `{NONE}` takes no options"));
            return rest.map_or_else(|| Ok(Self::default()), |_| Err(refusal()));
        }
        let found = TABLE
            .iter()
            .find(|entry| entry.0.eq_ignore_ascii_case(name));
        let &(name, build) = found.ok_or_else(|| unknown(name))?;
        let pages = pages(name, rest).map_err(PolicyError::Usage)?;
        Ok(Self {
            name: match pages {
                DEFAULT_PAGES => name.to_owned(),
                _ => format!("{name}:pages={pages}"),
            },
            build: Some(Arc::new(move || build(pages))),
            builtin: true,
        })
    }
}

fn pages(name: &str, options: Option<&str>) -> Result<u64, String> {
    let assigned = options::assign(&options::split(options, ':', None), &["pages"]);
    let assigned = assigned.map_err(|mistake| match mistake {
        Mistake::Unknown(key, near) => {
            let hint = match near {
                Some(near) => format!("did you mean `{near}`?"),
                None => format!("it takes pages=1..{MOST_PAGES}"),
            };
            let key = key.escape_debug();
            format!("prefetcher `{name}` has no option `{key}`; {hint}")
        }
        Mistake::Twice(key) => format!("prefetcher `{name}`: give `{key}` only once"),
    })?;
    let Some(given) = assigned[0] else {
        return Ok(DEFAULT_PAGES);
    };
    let pages = given.value.and_then(|value| value.trim().parse().ok());
    let pages = pages.filter(|pages| (1..=MOST_PAGES).contains(pages));
    pages.ok_or_else(|| {
        let text = given.text.trim().escape_debug();
        format!("prefetcher `{name}`: `{text}` is not valid; write {name}:pages=1..{MOST_PAGES}")
    })
}

fn unknown(name: &str) -> PolicyError {
    let names = || [NONE].into_iter().chain(TABLE.map(|entry| entry.0));
    let hint = if name.contains('=') {
        "an option follows its prefetcher after a colon, as in readahead:pages=32".to_owned()
    } else if let Some(near) = nearest(name, names()) {
        format!("did you mean `{near}`?")
    } else {
        format!("choose from {}", names().collect::<Vec<_>>().join(", "))
    };
    let name = name.escape_debug();
    PolicyError::Usage(format!("there is no prefetcher `{name}`; {hint}"))
}

/// The name, with each option that is not at its default.
impl fmt::Display for Prefetch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name)
    }
}

impl fmt::Debug for Prefetch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Prefetch").field(&self.name).finish()
    }
}
