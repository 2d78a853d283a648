//! Looks up the function and the line of each instruction.

use std::collections::{HashMap, HashSet};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::thread::JoinHandle;

use blazesym::symbolize::source::{Elf, Source};
use blazesym::symbolize::{CodeInfo, Input, Sym, Symbolizer};
use crossbeam_channel::{Sender, unbounded};
use pagewarden_trace::pwt::{Entry, Frame, Stack};

use super::modules::{Code, Module, Modules};

type Names = HashMap<Code, Vec<Frame>>;

/// Works beside the run, since to read a library's debugging information can outlast a short job.
pub struct Namer {
    asked: HashSet<Code>,
    questions: Sender<(Code, Arc<Module>)>,
    thread: JoinHandle<Names>,
}

impl Namer {
    pub fn start() -> Option<Self> {
        let (questions, inbox) = unbounded::<(Code, Arc<Module>)>();
        let work = move || {
            crate::roam();
            crate::kernel::step_back();
            let symbolizer = symbolizer();
            let name =
                |(code, module): (_, Arc<_>)| (code, frames(code, Some(&module), &symbolizer));
            inbox.into_iter().map(name).collect()
        };
        let thread = std::thread::Builder::new().name("pagewarden-name".into());
        Some(Self {
            asked: HashSet::new(),
            questions,
            thread: thread.spawn(work).ok()?,
        })
    }

    pub fn ask(&mut self, stack: &[Code], modules: &Modules) {
        for &code in stack {
            if let Some(index) = code.module()
                && self.asked.insert(code)
            {
                let _ = self.questions.send((code, Arc::clone(&modules.all[index])));
            }
        }
    }

    fn finish(self) -> Option<Names> {
        drop(self.questions);
        self.thread.join().ok()
    }
}

fn symbolizer() -> Symbolizer {
    Symbolizer::builder().enable_demangling(false).build()
}

/// Declares the stacks, each of which comes with its id, and their frames.
pub fn entries(stacks: &[(u32, &[Code])], modules: &Modules, namer: Option<Namer>) -> Vec<Entry> {
    let mut names = namer.and_then(Namer::finish).unwrap_or_default();
    let (symbolizer, mut ids) = (symbolizer(), HashMap::new());
    let (mut entries, mut count) = (Vec::new(), 0);
    for &(id, stack) in stacks {
        let mut declare = |code: Code| {
            let (first, module) = (count, code.module().map(|index| &*modules.all[index]));
            for frame in (names.remove(&code)).unwrap_or_else(|| frames(code, module, &symbolizer))
            {
                entries.push(Entry::Frame(Frame { id: count, ..frame }));
                count += 1;
            }
            first..count
        };
        let each = stack
            .iter()
            .map(|&it| ids.entry(it).or_insert_with(|| declare(it)).clone());
        let frames = each.flatten().collect();
        entries.push(Entry::Stack(Stack { id, frames }));
    }
    entries
}

/// The functions that an instruction is in, the innermost inlined one first.
fn frames(code: Code, module: Option<&Module>, symbolizer: &Symbolizer) -> Vec<Frame> {
    let Some(module) = module else {
        return vec![Frame {
            function: Some("[generated code]".into()),
            ..Frame::default()
        }];
    };
    let bare = Frame {
        file: Some(module.path.clone()),
        offset: module.offset_of(code.address()),
        ..Frame::default()
    };
    let Some(symbol) = symbol(module, code.address(), symbolizer) else {
        return vec![bare];
    };
    let frame = |name: &str, place: Option<&CodeInfo<'_>>| Frame {
        function: Some(demangled(name)),
        source: place.map(|it| it.to_path().display().to_string()),
        line: place.and_then(|it| it.line),
        ..bare.clone()
    };
    let inlined = symbol.inlined.iter().rev();
    let inlined = inlined.map(|it| frame(&it.name, it.code_info.as_ref()));
    (inlined.chain([frame(&symbol.name, symbol.code_info.as_deref())])).collect()
}

/// A name without the prefix of C++ is left alone, though `t` would be a C++ type.
fn demangled(name: &str) -> String {
    let name = name.split_once('@').map_or(name, |(name, _version)| name);
    let options = cpp_demangle::DemangleOptions::new()
        .no_params()
        .no_return_type();
    let rust = rustc_demangle::try_demangle(name).ok();
    let cpp = || {
        cpp_demangle::Symbol::new(name)
            .ok()?
            .demangle_with_options(&options)
            .ok()
    };
    (rust
        .filter(|_| name.starts_with('_'))
        .map(|it| format!("{it:#}")))
    .or_else(|| name.starts_with("_Z").then(cpp)?)
    .unwrap_or_else(|| name.to_owned())
}

fn symbol<'a>(module: &Module, address: u64, symbolizer: &'a Symbolizer) -> Option<Sym<'a>> {
    let file = module.file.as_ref()?;
    let identity = |it: std::fs::Metadata| (it.dev(), it.ino());
    // Separate debugging information is found beside the file's own path.
    let path = match std::fs::metadata(&module.path).ok().map(identity) {
        Some(found) if Some(found) == file.metadata().ok().map(identity) => module.path.clone(),
        _ => format!("/proc/self/fd/{}", file.as_raw_fd()),
    };
    let look_up = |path: &str, debug_syms| {
        let source = Source::Elf(Elf {
            debug_syms,
            ..Elf::new(path)
        });
        symbolizer.symbolize_single(&source, Input::VirtOffset(address))
    };
    let fullest = match &module.symbols_of_libc {
        // Nearly every stack has a frame there, and its lines take some 40 ms to unpack.
        Some(symbols) => look_up(symbols, false),
        None => look_up(&path, true),
    };
    let symbol = (fullest.or_else(|_| look_up(&path, false)).ok()?).into_sym()?;
    // A symbol with no size may be far before the code, in a file that has lost most of its names.
    let is_within = symbol.size.is_some_and(|size| symbol.offset < size);
    (is_within || symbol.code_info.is_some()).then_some(symbol)
}

#[test]
fn only_mangled_names_are_demangled() {
    let names = [
        "t",
        "_ZN1a3sumEPl",
        "_ZN1a3sum17h0123456789abcdefE",
        "main.sum",
        "_Z",
        "memcpy@@GLIBC_2.14",
    ];
    assert_eq!(
        names.map(demangled),
        ["t", "a::sum", "a::sum", "main.sum", "_Z", "memcpy"]
    );
}
