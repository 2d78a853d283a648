//! A Python class as a policy.

use std::sync::Arc;
use std::time::Duration;

use nix::sys::pthread::Pthread;
use pagewarden::{Hits, Host, Page, PerPage, Policy, PolicyError, Recipe};
use pagewarden_plugin::{Call, Spec, Watch};
use pagewarden_policy::with_surround;
use pyo3::prelude::*;

use crate::job::Job;
use crate::setup::Setup;
use crate::{process, threads};

const HELPERS: &str = "pagewarden._policy";

/// Methods that are written in C never offer the interpreter to other threads, so we do.
const CALLS_IN_A_TURN: u32 = 1 << 16;

/// `_policy.Description`.
#[derive(FromPyObject)]
pub struct Description {
    name: String,
    randomized: bool,
    timeout: f64,
    /// Takes a [`Setup`], and gives [`Methods`].
    build: Py<PyAny>,
}

/// `_policy.Methods`.
#[derive(FromPyObject)]
struct Methods {
    hit: Option<Py<PyAny>>,
    victim: Py<PyAny>,
    extra_victim: Option<Py<PyAny>>,
    loaded: Py<PyAny>,
    freed: Option<Py<PyAny>>,
    every_hit: bool,
}

/// The policy that `python:FILE[:CLASS][:option=value...]` names.
pub fn load(py: Python<'_>, name: &str, job: &Arc<Job>) -> Result<Recipe, PolicyError> {
    let mut spec = Spec::parse(name, name.strip_prefix("python:").unwrap_or(name))?;
    let helpers = py.import(HELPERS).map_err(|error| spec.failure(error))?;
    let loaded = helpers.call_method1("load", (&spec.path, &spec.options));
    let found = loaded.map_err(|error| spec.failure(explain(py, error, "as it loaded", job)))?;
    if let Ok(mistake) = found.extract::<String>() {
        return Err(spec.misuse(mistake));
    }
    let class: Description = found.extract().map_err(|error| spec.failure(error))?;
    if !name.contains(":timeout=") {
        spec.timeout = class.patience();
    }
    Ok(class.recipe_for(spec, job))
}

impl Description {
    pub fn recipe(self, job: &Arc<Job>) -> Recipe {
        let spec = Spec {
            name: self.name.clone(),
            path: Default::default(),
            options: Vec::new(),
            timeout: self.patience(),
            for_longer: "set `timeout` in its class to a number of seconds, or to 0 for none",
        };
        self.recipe_for(spec, job)
    }

    fn patience(&self) -> Duration {
        Duration::try_from_secs_f64(self.timeout).unwrap_or_default()
    }

    fn recipe_for(self, spec: Spec, job: &Arc<Job>) -> Recipe {
        let (job, build) = (Arc::clone(job), self.build);
        let recipe = Recipe::fallible(spec.name.clone(), move |setup| {
            // The watchdog ends the process. In the user's own, Ctrl-C does its work.
            let watch = process::is_ours().then(|| Watch::new(&spec, Some(*setup)));
            let mut caller = Caller::new(watch.transpose()?, &job);
            let built = caller.call(Call::Create, "in `__init__`", |py| {
                let setup = Py::new(py, Setup::new(setup.k, setup.seed, setup.heavy_cost))?;
                let methods = build.bind(py).call1((&setup,))?.extract()?;
                Ok((setup, methods))
            });
            let (setup, methods) = built.map_err(|cause| spec.failure(cause))?;
            Ok(Box::new(Instance {
                methods,
                setup,
                is_known: PerPage::default(),
                caller,
            }))
        });
        let recipe = recipe.randomized(self.randomized);
        with_surround(recipe, |work| Python::attach(|_| work()))
    }
}

/// The cause of a failure, from an exception. The job may keep that, to raise it again.
#[cold]
fn explain(py: Python<'_>, error: PyErr, when: &str, job: &Job) -> String {
    let value = error.into_value(py).into_bound(py);
    let class = value.get_type().name().map(|name| name.to_string());
    let mut cause = format!("it raised {} {when}", class.unwrap_or_default());
    if job.quotes_tracebacks {
        let lines = py
            .import(HELPERS)
            .and_then(|it| it.call_method1("quote", (value,)));
        cause.extend(lines.map(|lines| lines.to_string()));
    } else {
        job.keep(PyErr::from_value(value.into_any()));
    }
    cause
}

/// Runs one instance's Python code, on whichever thread has the instance.
struct Caller {
    watch: Option<Watch>,
    job: Arc<Job>,
    thread: Pthread,
    calls: u32,
}

impl Caller {
    fn new(watch: Option<Watch>, job: &Arc<Job>) -> Self {
        Self {
            watch,
            job: Arc::clone(job),
            thread: job.enter(),
            calls: 0,
        }
    }

    #[inline(always)]
    fn call<T>(
        &mut self,
        call: Call,
        when: &str,
        code: impl FnOnce(Python<'_>) -> PyResult<T>,
    ) -> Result<T, String> {
        if self.job.is_stopped() {
            return Err("interrupted".into());
        }
        self.calls = self.calls.wrapping_add(1);
        Python::attach(|py| {
            threads::keep_state(py);
            if self.calls.is_multiple_of(CALLS_IN_A_TURN) {
                py.detach(|| ());
            }
            let outcome = match &mut self.watch {
                Some(watch) => watch.during(call, || code(py)),
                None => code(py),
            };
            outcome.map_err(|error| explain(py, error, when, &self.job))
        })
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.job.leave(self.thread);
        // Attaching also frees the objects that were dropped while the thread was not attached.
        Python::try_attach(threads::release_state);
    }
}

struct Instance {
    methods: Methods,
    setup: Py<Setup>,
    is_known: PerPage<bool>,
    /// Last, so that it is dropped after Python's objects.
    caller: Caller,
}

/// A victim's number, or else how Python shows the value that is none.
type Named = Result<u64, String>;

fn named(value: &Bound<'_, PyAny>) -> PyResult<Named> {
    match value.extract() {
        Ok(number) => Ok(Ok(number)),
        Err(_) => Ok(Err(format!("{:.60}", value.repr()?.to_string()))),
    }
}

impl Instance {
    #[inline]
    fn number(&mut self, page: Page, host: &Host<'_>) -> u64 {
        if !std::mem::replace(&mut self.is_known[page], true) {
            self.setup.get().introduce(page, host);
        }
        host.number(page)
    }

    #[inline(always)]
    fn settle<T>(&self, outcome: Result<T, String>, host: &mut Host<'_>) -> Option<T> {
        self.setup.get().pass_on(host);
        outcome.map_err(|cause| host.fail(cause)).ok()
    }

    fn id(&self, victim: Named, host: &mut Host<'_>) -> Option<Page> {
        let cause = match victim {
            Ok(number) => match self.setup.get().id(number) {
                Some(page) => return Some(page),
                None => format!("its victim, page {number}, is not resident"),
            },
            Err(shown) => format!("its victim, {shown}, is not a page; return a resident page"),
        };
        host.fail(cause);
        None
    }
}

impl Policy for Instance {
    fn hit(&mut self, page: Page, host: &mut Host<'_>) {
        if let Some(hit) = &self.methods.hit {
            let code = |py: Python<'_>| hit.bind(py).call1((host.number(page),)).map(drop);
            let outcome = self.caller.call(Call::Hit, "in `hit`", code);
            self.settle(outcome, host);
        }
    }

    fn victim(&mut self, incoming: Page, host: &mut Host<'_>) -> Page {
        let (number, victim) = (self.number(incoming, host), &self.methods.victim);
        let code = |py: Python<'_>| named(&victim.bind(py).call1((number,))?);
        let outcome = self.caller.call(Call::Victim, "in `victim`", code);
        let victim = self.settle(outcome, host);
        victim.and_then(|it| self.id(it, host)).unwrap_or(incoming)
    }

    fn extra_victim(&mut self, host: &mut Host<'_>) -> Option<Page> {
        let extra = self.methods.extra_victim.as_ref()?;
        let outcome = self.caller.call(Call::Victim, "in `extra_victim`", |py| {
            let value = extra.bind(py).call0()?;
            (!value.is_none()).then(|| named(&value)).transpose()
        });
        let victim = self.settle(outcome, host)??;
        self.id(victim, host)
    }

    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        let (number, loaded) = (self.number(page, host), &self.methods.loaded);
        let code = |py: Python<'_>| loaded.bind(py).call1((number,)).map(drop);
        let outcome = self.caller.call(Call::Loaded, "in `loaded`", code);
        self.settle(outcome, host);
    }

    fn freed(&mut self, page: Page, host: &mut Host<'_>) -> bool {
        let Some(freed) = &self.methods.freed else {
            return false;
        };
        let code = |py: Python<'_>| freed.bind(py).call1((host.number(page),)).map(drop);
        let outcome = self.caller.call(Call::Freed, "in `freed`", code);
        self.settle(outcome, host).is_some()
    }

    fn hits(&self) -> Hits {
        match self.methods.every_hit {
            true => Hits::Every,
            false => Hits::Watched,
        }
    }
}
