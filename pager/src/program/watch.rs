//! The calling thread's part in a run: signals, job control, progress and the end.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};

use super::findings::Finding;
use super::run::{ANSWER, News, Run};
use super::signals::{self, STOPS, Sender, Signals};
use super::{Pulse, huddle, job, procfs};
use crate::{Error, lock, now_ns};

const TICK: Duration = Duration::from_millis(100);
/// What is left of a program gets this long to end by itself.
const GRACE: Duration = Duration::from_secs(1);
/// After SIGTERM, processes are killed when none has run for this long, or at the latest after this.
const IDLE: Duration = Duration::from_secs(10);
const LONGEST_FAREWELL: Duration = Duration::from_secs(90);

const TERMINATED: u8 = 128 + libc::SIGTERM as u8;
const ENDS: [Signal; 4] = [
    Signal::SIGINT,
    Signal::SIGTERM,
    Signal::SIGQUIT,
    Signal::SIGHUP,
];

/// The time that processes get to end, once they have been sent SIGTERM.
struct Farewell {
    signal: Signal,
    began: Instant,
    /// The processor time that they had used, and when that last changed.
    ticks: (u64, Instant),
}

pub struct Watch<'a> {
    run: &'a Run,
    signals: &'a mut Signals,
    /// When a signal last asked for a stop.
    asked_to_stop: Option<Instant>,
    /// Signals that came before there was a process to pass them to.
    undelivered: Vec<i32>,
    farewell: Option<Farewell>,
    killing: Option<Instant>,
}

fn signal_all(signal: Signal) {
    for process in procfs::descendants() {
        let _ = kill(process, signal);
    }
}

impl<'a> Watch<'a> {
    pub fn new(run: &'a Run, signals: &'a mut Signals) -> Self {
        Self {
            run,
            signals,

            asked_to_stop: None,
            undelivered: Vec::new(),
            farewell: None,
            killing: None,
        }
    }

    /// Gives the run's exit status.
    pub fn until_all_have_ended(mut self, tick: &mut dyn FnMut(Pulse) -> Option<String>) -> u8 {
        let (mut last_tick, mut news) = (Instant::now(), self.run.news());
        // A process that cannot be killed from here dies when we exit.
        while !news.is_over && self.killing.is_none_or(|since| since.elapsed() < 3 * GRACE) {
            let nap = match self.run.huddle.review() {
                true => Duration::from_nanos(huddle::PAUSE_NS),
                false => TICK,
            };
            let mut caught = (self.signals).wait(self.run.bell.as_fd(), nap.as_millis() as u16);
            let _ = self.run.bell.read();
            if !news.is_time_up && self.run.deadline_ns.is_some_and(|it| it <= now_ns()) {
                lock(&self.run.news).is_time_up = true;
                caught.push((libc::SIGTERM, Sender::Outsider));
            }
            news = self.run.news();
            self.pass_on(caught, &news);
            news = self.run.news();
            self.follow_job_control(&news);
            if last_tick.elapsed() >= TICK {
                last_tick = Instant::now();
                if let Some(cause) = tick(self.pulse(&news)) {
                    self.run.fail(Error::System(cause));
                }
            }
            if news.failure.is_some() || self.killing.is_some() || self.ends_stragglers(&news) {
                self.killing.get_or_insert_with(Instant::now);
                signal_all(Signal::SIGKILL);
                if let Some(first) = news.living_first() {
                    let _ = kill(first, Signal::SIGKILL);
                }
            }
        }
        match (news.ended, self.farewell.filter(|_| self.killing.is_some())) {
            (Some((TERMINATED, _)), _) if news.is_time_up => 0,
            (Some((0, _)), Some(cut_short)) => 128 + cut_short.signal as u8,
            (ended, _) => ended.map_or(0, |(status, _)| status),
        }
    }

    fn pass_on(&mut self, caught: Vec<(i32, Sender)>, news: &News) {
        for (number, sender) in caught {
            if let Some(&signal) = ENDS.iter().find(|&&it| it as i32 == number) {
                lock(&self.run.news).asked_to_end = Some((signal, Instant::now()));
            } else if STOPS.contains(&number) {
                self.asked_to_stop = Some(Instant::now());
            }
            match (sender, news.living_first()) {
                (Sender::Outsider, _) => self.undelivered.push(number),
                (Sender::Terminal, Some(first)) => job::pass_key(first, number),
                _ => {}
            }
        }
        if let Some(first) = news.first {
            for number in self.undelivered.drain(..).filter(|_| news.ended.is_none()) {
                signals::send(first.as_raw(), number);
            }
        }
    }

    /// Stops when the program has stopped for job control, so that the shell sees that.
    fn follow_job_control(&mut self, news: &News) {
        let is_due = |when: &mut Instant| match news.ended {
            Some((_, ended)) => ended < *when && !news.is_over,
            None => news.is_stopped && when.elapsed() < ANSWER,
        };
        let holds_terminal = || news.living_first().is_some_and(job::has_terminal);
        if self.asked_to_stop.take_if(is_due).is_some()
            || news.is_stopped && news.stops_itself && holds_terminal()
        {
            job::stop(self.run, news);
        }
    }

    /// If the user asked for an end and processes outlive the first, asks them too. Says whether
    /// they have had their time.
    fn ends_stragglers(&mut self, news: &News) -> bool {
        let (Some((_, ended)), Some((signal, when))) = (news.ended, news.asked_to_end) else {
            return false;
        };
        let Some(farewell) = &mut self.farewell else {
            let still_stands = signal == Signal::SIGTERM || when + ANSWER > ended;
            if still_stands && (when > ended || ended.elapsed() > GRACE) {
                [Signal::SIGTERM, Signal::SIGCONT]
                    .into_iter()
                    .for_each(signal_all);
                let began = Instant::now();
                let ticks = (0, began);
                self.farewell = Some(Farewell {
                    signal,
                    began,
                    ticks,
                });
            }
            return false;
        };
        let ticks = procfs::descendants().into_iter().map(procfs::ticks).sum();
        if ticks != farewell.ticks.0 {
            farewell.ticks = (ticks, Instant::now());
        }
        // `timeout` sends its signal twice in a row.
        let insists = when > farewell.began + GRACE / 2;
        let is_up = insists
            || farewell.ticks.1.elapsed() > IDLE
            || farewell.began.elapsed() > LONGEST_FAREWELL;
        if is_up && !news.is_over {
            let text = format!(
                "processes that outlived the program were killed, {} s after they were sent SIGTERM",
                farewell.began.elapsed().as_secs()
            );
            self.run.findings.note(Finding::Killed, "interrupted", text);
        }
        is_up && !news.is_over
    }

    fn pulse(&self, news: &News) -> Pulse {
        let is_gone = news.ended.is_some_and(|(_, when)| when.elapsed() > GRACE);
        Pulse {
            faults: self.run.records.faults(),
            stragglers: if is_gone {
                procfs::descendants().len()
            } else {
                0
            },
        }
    }
}
