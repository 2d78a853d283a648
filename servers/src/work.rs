//! The work function, and from it the offline optimum.
//!
//! The work function w(X) is the least cost of serving the requests so far and ending on the
//! points X. That is a min-cost flow of the simplest kind, a matching. A server is free to leave
//! its start, and the place of each request: these are the *sources*. Each request, and each point
//! of X, must be reached from an earlier source: these are the *sinks*.
//!
//! We keep the best matching for the current X, with the prices that prove it best. One
//! shortest-path search then gives w(X - x + r) for every x at once, as in the Hungarian method.
//! So a request takes at worst quadratic time, whatever the number of points.

use crate::{Point, Space};

/// Costs that differ by less than this share are a tie, whatever rounding has made of them.
const TIE: f64 = 1e-12;

struct Source {
    point: Point,
    price: f64,
    sink: usize,
}

#[derive(Clone, Copy)]
struct Sink {
    /// `None` if the server may end anywhere.
    point: Option<Point>,
    /// Only this many of the first sources can reach it.
    reach: usize,
    price: f64,
    source: usize,
}

/// A least-cost way to serve some requests and end on given points.
///
/// No source and sink are priced together above their distance, and each matched pair is priced
/// at exactly that. The first k sinks are the points of X, one for each server.
pub(crate) struct WorkFunction<'a> {
    space: &'a Space,
    servers: usize,
    sources: Vec<Source>,
    sinks: Vec<Sink>,
}

/// The shortest way found from the new sink to a source.
#[derive(Clone, Copy)]
struct Way {
    length: f64,
    /// The sink before the source, or `None` for the new one.
    from: Option<usize>,
}

impl<'a> WorkFunction<'a> {
    pub fn new(space: &'a Space, starts: &[Point]) -> Self {
        let source = |(sink, &point)| Source {
            point,
            price: 0.0,
            sink,
        };
        let sink = |(source, &point)| Sink {
            point: Some(point),
            reach: usize::MAX,
            price: 0.0,
            source,
        };
        Self {
            space,
            servers: starts.len(),
            sources: starts.iter().enumerate().map(source).collect(),
            sinks: starts.iter().enumerate().map(sink).collect(),
        }
    }

    #[inline]
    fn distance(&self, source: Point, sink: Option<Point>) -> f64 {
        sink.map_or(0.0, |sink| self.space.distance(source, sink))
    }

    /// Serves a request with the server x that has the least w(X - x + r) + d(x, r), and returns
    /// that server. Of equals it takes the first, unless one is on the request already.
    pub fn advance(&mut self, request: Point) -> usize {
        let ends = &self.sinks[..self.servers];
        if let Some(server) = ends.iter().position(|end| end.point == Some(request)) {
            self.note_request(server, request);
            return server;
        }
        let tolls: Vec<f64> = ends
            .iter()
            .map(|end| self.distance(request, end.point))
            .collect();
        let server = self.move_end(Some(request), &tolls);
        self.note_request(server, request);
        server
    }

    /// Turns a server's end, which is on `request`, into that request, and lets the server stay.
    fn note_request(&mut self, server: usize, request: Point) {
        let served = Sink {
            reach: self.sources.len(),
            ..self.sinks[server]
        };
        self.sources[served.source].sink = self.sinks.len();
        self.sinks.push(served);
        self.sinks[server].source = self.sources.len();
        // By the triangle inequality this price is not too high for any other end.
        self.sources.push(Source {
            point: request,
            price: -served.price,
            sink: server,
        });
    }

    /// Moves one end to `target`: the one for which the new cost plus its toll is least.
    fn move_end(&mut self, target: Option<Point>, tolls: &[f64]) -> usize {
        let (server, ways, settled) = self.search(target, tolls);
        let last = self.sinks[server].source;
        let length = ways[last].length;
        for source in settled {
            let change = (length - ways[source].length).max(0.0);
            self.sources[source].price -= change;
            self.sinks[self.sources[source].sink].price += change;
        }
        let mut source = last;
        while let Some(sink) = ways[source].from {
            self.sources[source].sink = sink;
            source = std::mem::replace(&mut self.sinks[sink].source, source);
        }
        self.sources[source].sink = server;
        self.sinks[server] = Sink {
            point: target,
            reach: usize::MAX,
            price: length,
            source,
        };
        server
    }

    /// Dijkstra's search from a new sink at `target`, along unmatched and matched pairs in turn.
    /// Returns the best end, the way to each source, and the sources whose ways are final.
    fn search(&self, target: Option<Point>, tolls: &[f64]) -> (usize, Vec<Way>, Vec<usize>) {
        let direct = |source: &Source| Way {
            length: self.distance(source.point, target) - source.price,
            from: None,
        };
        let mut ways: Vec<Way> = self.sources.iter().map(direct).collect();
        let mut open: Vec<usize> = (0..ways.len()).collect();
        let mut settled = Vec::new();
        // What each end not yet reached adds to the length of the way to it.
        let mut extras: Vec<f64> = tolls
            .iter()
            .zip(&self.sinks)
            .map(|(toll, end)| toll - end.price)
            .collect();
        let mut best: Option<(f64, usize)> = None;
        let tie = TIE * ways.iter().map(|way| way.length.abs()).fold(0.0, f64::max);
        let beats = |best: Option<(f64, usize)>, cost: f64, server: usize| {
            cost.is_finite()
                && best.is_none_or(|(least, holder)| {
                    cost < least - tie || (cost <= least + tie && server < holder)
                })
        };
        let mut nearest =
            (0..ways.len()).min_by(|&a, &b| ways[a].length.total_cmp(&ways[b].length));
        while let Some(at) = nearest.take() {
            let source = open.swap_remove(at);
            let length = ways[source].length;
            if !extras
                .iter()
                .enumerate()
                .any(|(server, extra)| beats(best, length + extra, server))
            {
                break;
            }
            settled.push(source);
            let index = self.sources[source].sink;
            if let Some(extra) = extras.get_mut(index) {
                let cost = length + std::mem::replace(extra, f64::INFINITY);
                best = beats(best, cost, index).then_some((cost, index)).or(best);
            }
            let sink = self.sinks[index];
            let (start, mut shortest) = (length - sink.price, f64::INFINITY);
            for (at, &next) in open.iter().enumerate() {
                let way = &mut ways[next];
                if next < sink.reach {
                    let Source { point, price, .. } = self.sources[next];
                    let length = start + self.distance(point, sink.point) - price;
                    if length < way.length {
                        *way = Way {
                            length,
                            from: Some(index),
                        };
                    }
                }
                if way.length < shortest {
                    (shortest, nearest) = (way.length, Some(at));
                }
            }
        }
        let (_, server) = best.expect("the new sink reaches every source, and so every end");
        (server, ways, settled)
    }

    /// The first server serves every request and ends anywhere. The others stay out of it: no
    /// source reaches their ends, so this is the only matching, and so the best.
    fn with_one_server(space: &'a Space, starts: &[Point], requests: &[Point]) -> Self {
        let mut work = Self::new(space, starts);
        for end in &mut work.sinks {
            (end.point, end.reach) = (None, 0);
        }
        let mut last = 0;
        for &point in requests {
            work.sources[last].sink = work.sinks.len();
            let sink = work.priced_sink(Some(point), last);
            work.sinks.push(sink);
            last = work.sources.len();
            work.sources.push(Source {
                point,
                price: 0.0,
                sink: 0,
            });
        }
        work.sinks[0] = work.priced_sink(None, last);
        work
    }

    /// A sink matched to `source`, which no sink could reach before, so that its price is free.
    fn priced_sink(&mut self, point: Option<Point>, source: usize) -> Sink {
        let room = |other: &Source| self.distance(other.point, point) - other.price;
        let price = self.sources.iter().map(room).fold(f64::INFINITY, f64::min);
        self.sources[source].price = self.distance(self.sources[source].point, point) - price;
        Sink {
            point,
            reach: self.sources.len(),
            price,
            source,
        }
    }
}

/// The least distance that servers from `starts`, of which there is at least one, can move to
/// serve `requests` in order. It brings in one server at a time, with a search for each.
pub fn optimum(space: &Space, starts: &[Point], requests: &[Point]) -> f64 {
    let mut work = WorkFunction::with_one_server(space, starts, requests);
    for server in 1..starts.len() {
        let mut tolls = vec![f64::INFINITY; starts.len()];
        tolls[server] = 0.0;
        work.move_end(None, &tolls);
    }
    let length = |sink: &Sink| work.distance(work.sources[sink.source].point, sink.point);
    work.sinks.iter().map(length).sum()
}
