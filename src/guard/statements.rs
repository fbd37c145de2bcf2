//! What the guard knows of each statement shape, in shared memory, per database and role.
//!
//! Constants that were slow under stock get a [`Standing`] of their own, which then counts in place of the shape's.
//! Both stores have a fixed size, and what was written longest ago makes room.

use super::identity::Identity;
use crate::feedback;
use crate::pg::shared::Locked;
use crate::pg::transaction;
use crate::trace::Declined;
use cardinal_core::feedback::slots::{self, Owner, Slot};
use cardinal_core::feedback::{Subject, hash_combine};
use cardinal_core::guard::{Run, Standing, Times};

/// Connections that run different shapes seldom wait for each other.
const LOCKS: usize = 64;

pub static SHAPES: Locked<Slot<Shape>> = Locked::in_parts(c"pg_cardinal shapes", 16_384, LOCKS);
pub static CONSTANTS: Locked<Slot<Standing>> = Locked::in_parts(c"pg_cardinal constants", 4_096, LOCKS);

pub(super) fn install() {
    SHAPES.reserve();
    CONSTANTS.reserve();
}

/// The runs under one planner.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub runs: u64,
    sum: Times,
}

impl Totals {
    fn add(&mut self, times: Times) {
        self.runs += 1;
        self.sum = Times { planning: self.sum.planning + times.planning, running: self.sum.running + times.running };
    }

    pub fn mean(&self) -> Option<Times> {
        let runs = self.runs as f64;
        (self.runs > 0).then(|| Times { planning: self.sum.planning / runs, running: self.sum.running / runs })
    }
}

#[derive(Clone, Copy, Default)]
pub struct Shape {
    pub query_id: u64,
    pub standing: Standing,
    /// Whether some of its constants have a standing of their own.
    has_exceptions: bool,
    /// Why the server planned the latest run, unless the guard had a say in that.
    pub declined: Option<Declined>,
    pub ours: Totals,
    pub stock: Totals,
    /// Stock's times in the latest comparison that ran or repeated its plan.
    pub compared_stock: Option<Times>,
    /// The milliseconds that our plans have saved, once a gain has been measured, and those that comparisons have taken.
    gained: Option<f64>,
    spent: f64,
}

/// One statement of one role.
#[derive(Clone, Copy)]
pub struct Key {
    pub owner: Owner,
    pub identity: Identity,
}

/// Where a signature is kept.
struct Place {
    part: usize,
    subject: Subject,
}

impl Place {
    fn of(signature: u64) -> Place {
        Place { part: signature as usize % LOCKS, subject: Subject { signature, version: 0 } }
    }
}

impl Key {
    pub fn new(identity: Identity) -> Key {
        Key { owner: feedback::owner(), identity }
    }

    fn shape_place(self) -> Place {
        Place::of(self.identity.query_id)
    }

    fn constants_place(self) -> Place {
        Place::of(hash_combine(self.identity.query_id, self.identity.constants.into()))
    }

    fn read<T: Copy + Default, R>(self, store: &Locked<Slot<T>>, place: Place, read: fn(&T) -> R) -> Option<R> {
        let now = transaction::statement_start();
        store.read_part(place.part, |slots| slots::find(slots, self.owner, place.subject, now).map(read))
    }

    fn write<T: Copy + Default, R>(self, store: &Locked<Slot<T>>, place: Place, write: impl FnOnce(&mut T) -> R) -> R {
        let now = transaction::statement_start();
        store.write_part(place.part, |slots| write(slots::entry(slots, self.owner, place.subject, now)))
    }

    fn write_shape<R>(self, write: impl FnOnce(&mut Shape) -> R) -> R {
        self.write(&SHAPES, self.shape_place(), |shape| {
            shape.query_id = self.identity.query_id;
            write(shape)
        })
    }

    fn own_standing(self) -> Option<Standing> {
        self.read(&CONSTANTS, self.constants_place(), |standing| *standing)
    }

    pub fn standing(self) -> Judged {
        let shape = self.read(&SHAPES, self.shape_place(), |shape| (shape.standing, shape.has_exceptions));
        let (standing, has_exceptions) = shape.unwrap_or_default();
        let own = if has_exceptions { self.own_standing() } else { None };
        Judged { key: self, standing: own.unwrap_or(standing), is_exception: own.is_some() }
    }

    /// Counts a run on which the guard had no say.
    pub fn count_run(self, times: Times, declined: Option<Declined>) {
        self.write_shape(|shape| {
            shape.declined = declined;
            shape.count(declined.is_none(), times, None);
        });
    }

    /// Takes note of a run, and returns the standing that the next one will meet.
    pub fn add_run(self, run: Run, is_exception: bool) -> Standing {
        let add = |standing: &mut Standing| {
            let excess = standing.add_run(run);
            standing.add_credit(excess.unwrap_or(0.0));
            (*standing, excess.is_some())
        };
        let own = is_exception.then(|| self.write(&CONSTANTS, self.constants_place(), add).0);
        let (standing, was_slow) = self.write_shape(|shape| {
            let (standing, was_slow) = own.map_or_else(|| add(&mut shape.standing), |own| (own, false));
            if is_exception && run.is_ours {
                // Other constants may gain as these do.
                shape.standing.add_credit(standing.gain.unwrap_or(0.0));
            }
            shape.has_exceptions |= was_slow;
            shape.declined = None;
            shape.count(run.is_ours, run.times, standing.gain);
            (standing, was_slow)
        });
        if was_slow {
            self.write(&CONSTANTS, self.constants_place(), |own| *own = Standing::after_slow_run(run.times));
        }
        standing
    }
}

/// Whether the guard now leaves a shape to the server.
pub fn is_left_to_stock(owner: Owner, query_id: u64) -> bool {
    let key = Key { owner, identity: Identity { query_id, constants: 0 } };
    key.read(&SHAPES, key.shape_place(), |shape| shape.standing.is_left_to_stock()).unwrap_or(false)
}

impl Shape {
    pub fn saved(&self) -> Option<f64> {
        Some(self.gained? - self.spent)
    }

    fn count(&mut self, is_ours: bool, times: Times, gain: Option<f64>) {
        if !is_ours {
            return self.stock.add(times);
        }
        self.ours.add(times);
        if let Some(gain) = gain {
            *self.gained.get_or_insert(0.0) += gain;
        }
    }
}

/// A statement, with the standing that it met when its planning began.
#[derive(Clone, Copy)]
pub struct Judged {
    pub key: Key,
    pub standing: Standing,
    pub is_exception: bool,
}

impl Judged {
    /// Changes the standing, here and in the store.
    pub fn update<R>(&mut self, change: impl FnOnce(&mut Standing) -> R) -> R {
        let change = |standing: &mut Standing| (change(standing), *standing);
        let (result, standing) = if self.is_exception {
            self.key.write(&CONSTANTS, self.key.constants_place(), change)
        } else {
            self.key.write_shape(|shape| change(&mut shape.standing))
        };
        self.standing = standing;
        result
    }

    /// Books a comparison that took `spent` milliseconds. The first to measure a gain also counts it for the runs so far.
    pub fn book_comparison(&self, stock: Option<Times>, spent: f64) {
        let gain = self.standing.gain.filter(|_| !self.is_exception);
        self.key.write_shape(|shape| {
            shape.compared_stock = stock.or(shape.compared_stock);
            shape.gained = shape.gained.or(gain.map(|gain| gain * shape.ours.runs as f64));
            shape.spent += spent;
        });
    }
}
