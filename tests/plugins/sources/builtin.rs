//! Any built-in policy as a plugin, which can be told to panic at some victim.

use pagewarden_policy::{Hits, Host, Page, Policy, Recipe, export_policy};

struct Wrapped {
    inner: Box<dyn Policy>,
    victims_left: u64,
}

impl Policy for Wrapped {
    fn hit(&mut self, page: Page, host: &mut Host<'_>) {
        self.inner.hit(page, host);
    }

    fn victim(&mut self, incoming: Page, host: &mut Host<'_>) -> Page {
        self.victims_left -= 1;
        assert!(self.victims_left > 0, "out of ideas");
        self.inner.victim(incoming, host)
    }

    fn extra_victim(&mut self, host: &mut Host<'_>) -> Option<Page> {
        self.inner.extra_victim(host)
    }

    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        self.inner.loaded(page, host);
    }

    fn hits(&self) -> Hits {
        self.inner.hits()
    }
}

export_policy! {
    options: ["as", "panic-at"],
    randomized: true,
    build: |setup, options| {
        let name: String = options.get("as")?.unwrap_or("fifo".into());
        let inner = Recipe::builtin(&name).and_then(|recipe| recipe.build(setup));
        Ok(Wrapped {
            inner: inner.map_err(|error| error.to_string())?,
            victims_left: options.get("panic-at")?.unwrap_or(u64::MAX),
        })
    },
}
