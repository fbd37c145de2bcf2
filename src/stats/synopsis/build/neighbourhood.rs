//! The stored profiles around the tables of a build: their domains, and each domain's frequencies.

use super::count;
use crate::pg::class::PgClass;
use crate::pg::locks::Wait;
use crate::pg::{compat, privileges, server_settings};
use crate::stats::synopsis::lookup;
use crate::stats::synopsis::scan::ScanOptions;
use crate::stats::synopsis::store::{Store, part};
use crate::stats::synopsis::table::{OpenTable, TableKey};
use cardinal_core::synopsis::{
    DomainFrequencies, DomainMember, Domains, FrequenciesBuilder, Outline, Profile, combine,
};
use pgrx::pg_sys::{self, Oid};
use rustc_hash::{FxHashMap, FxHashSet};
use std::rc::Rc;

/// Profiles read per domain besides those of the build's own tables. With more, each is too small a part to matter.
const MAX_NEIGHBOURS: usize = 128;

/// What a build may spend on sampling tables that it was not asked for: a second or two.
const EXTRA_TABLES: usize = 16;
const EXTRA_PAGES: u32 = 16_384;

/// A sample is out of step when the values that it has exact counts for make up less of the heavy values' weight.
const MIN_COVERAGE: f64 = 0.8;

/// The domains' frequencies are kept in this part of `maintenance_work_mem`. The builders of a sample need the rest.
const MEMORY_DIVISOR: usize = 4;

type CountedKey = (Profile, Rc<DomainFrequencies>);

/// A smaller table is not sampled again for its model's sake.
const MIN_MODELLED_ROWS: f64 = 1000.0;

pub struct Neighbourhood {
    outlines: Vec<Outline>,
    places: FxHashMap<u32, usize>,
    wanted: FxHashSet<u32>,
    domains: Domains,
    /// By domain, and by the owner for whom they were added up.
    frequencies: FxHashMap<(usize, Oid), Rc<DomainFrequencies>>,
    frequencies_bytes: usize,
}

/// The build holds the store for writing. A read lock is another one, and might have to queue.
fn load_profile(outlines: &[Outline], member: DomainMember) -> Option<Profile> {
    pg_sys::check_for_interrupts!();
    let outline = &outlines[member.outline];
    let found = Store::write(Wait::Never, |store| store.get(outline.table.into(), part::profile(member.key)))?;
    let (profile, tag) = found?.ok()?;
    (tag == outline.keys[member.key].tag()).then_some(profile)
}

impl Neighbourhood {
    pub fn load(tables: &[Oid]) -> Option<Neighbourhood> {
        let mut outlines = Vec::<Outline>::new();
        Store::write(Wait::Never, |store| {
            store.scan(None, part::OUTLINE..=part::OUTLINE, |row| {
                if row.is_ours
                    && let Ok((outline, _)) = row.decode()
                {
                    outlines.push(outline);
                }
            })
        })?;
        let wanted: FxHashSet<u32> = tables.iter().map(|relid| relid.to_u32()).collect();
        let sketch = |member| load_profile(&outlines, member).map(|profile| profile.sketch);
        let domains = Domains::infer(&outlines, |table| wanted.contains(&table), sketch);
        let places = outlines.iter().enumerate().map(|(place, outline)| (outline.table, place)).collect();
        Some(Neighbourhood { outlines, places, wanted, domains, frequencies: Default::default(), frequencies_bytes: 0 })
    }

    /// The table's rows when its keys were counted, and each key's profile with its domain's frequencies.
    pub fn of(&mut self, table: &OpenTable, keys: &[TableKey], options: ScanOptions) -> Option<(f64, Vec<CountedKey>)> {
        let mut rows = 0.0;
        let stored = keys.iter().map(|key| {
            let member = self.member(table.relid(), &key.outline.columns)?;
            let profile = load_profile(&self.outlines, member)?;
            rows = self.outlines[member.outline].rows;
            Some((profile, self.frequencies(self.domains.of(member), table.class.relowner)))
        });
        let stored: Vec<_> = stored.collect();
        if stored.iter().all(Option::is_some) {
            return Some((rows, stored.into_iter().flatten().collect()));
        }
        // The table has changed since its first pass. A key without a profile is a domain of its own for now.
        let (rows, profiles) = count::count(table, keys, options)?;
        let counted = stored.into_iter().zip(profiles).map(|(stored, profile)| {
            stored.unwrap_or_else(|| {
                let mut alone = FrequenciesBuilder::default();
                alone.add(0, &profile, rows);
                (profile, Rc::new(alone.finish()))
            })
        });
        Some((rows, counted.collect()))
    }

    fn member(&self, relid: Oid, columns: &[i16]) -> Option<DomainMember> {
        let outline = *self.places.get(&relid.to_u32())?;
        Some(DomainMember { outline, key: self.outlines[outline].keys.iter().position(|key| key.columns == columns)? })
    }

    /// Only tables that `owner` has or may read take part: a sample shows which values are heavy in them.
    fn frequencies(&mut self, domain: usize, owner: Oid) -> Rc<DomainFrequencies> {
        if let Some(frequencies) = self.frequencies.get(&(domain, owner)) {
            return frequencies.clone();
        }
        let table = |member: &DomainMember| &self.outlines[member.outline];
        let (ours, others): (Vec<DomainMember>, Vec<DomainMember>) =
            self.domains.members(domain).iter().partition(|member| self.wanted.contains(&table(member).table));
        let others = others.iter().step_by(others.len().div_ceil(MAX_NEIGHBOURS).max(1));
        let mut members: Vec<DomainMember> = ours.iter().chain(others).copied().collect();
        members.retain(|member| {
            PgClass::of(table(member).table.into())
                .is_some_and(|it| it.relowner == owner || privileges::may_read_table(it.oid, owner))
        });
        members.sort_unstable_by_key(|member| (member.outline, member.key));
        // The partitions of one table count as that table.
        let name = |member: &DomainMember| &table(member).keys[member.key].name;
        let mut rows = FxHashMap::<_, f64>::default();
        for member in &members {
            *rows.entry(name(member)).or_default() += table(member).rows;
        }
        let mut builder = FrequenciesBuilder::default();
        for member in &members {
            if let Some(profile) = load_profile(&self.outlines, *member) {
                builder.add(combine(table(member).table.into(), member.key as u64), &profile, rows[name(member)]);
            }
        }
        let frequencies = Rc::new(builder.finish());
        if self.frequencies_bytes > server_settings::maintenance_work_mem_bytes() / MEMORY_DIVISOR {
            // Those of many keys are expensive to make again, and there cannot be many of them.
            self.frequencies.retain(|&(domain, _), _| self.domains.members(domain).len() > MAX_NEIGHBOURS);
            self.frequencies_bytes = 0;
        }
        self.frequencies_bytes += frequencies.bytes();
        self.frequencies.insert((domain, owner), frequencies.clone());
        frequencies
    }

    /// The other tables whose samples were drawn for other heavy values, as many as are cheap to sample again,
    /// each with its sample size. A table that is kept whole is exact for any values, but its model joins only those
    /// that were built for the same keys.
    pub fn out_of_step(&mut self) -> Vec<(Oid, usize)> {
        let ours = self.wanted.iter().filter_map(|table| self.places.get(table));
        let keys = ours
            .flat_map(|&outline| (0..self.outlines[outline].keys.len()).map(move |key| DomainMember { outline, key }));
        let touched: FxHashSet<usize> = keys.map(|member| self.domains.of(member)).collect();
        let mut others: Vec<usize> =
            touched.iter().flat_map(|&it| self.domains.members(it)).map(|it| it.outline).collect();
        others.retain(|&outline| !self.wanted.contains(&self.outlines[outline].table));
        others.sort_unstable();
        others.dedup();
        // Among very many keys, one table's changes little.
        if others.len() > MAX_NEIGHBOURS {
            return Vec::new();
        }
        let mut found = Vec::new();
        let mut pages_left = EXTRA_PAGES;
        for outline in others {
            let relid = Oid::from(self.outlines[outline].table);
            let Some((class, synopsis)) = PgClass::of(relid).zip(lookup(relid)) else { continue };
            let header = &synopsis.header;
            let pages = header.pages_read.max(class.relpages as u32);
            let is_whole = header.rows <= f64::from(header.sample_rows);
            if (is_whole && header.rows < MIN_MODELLED_ROWS) || pages > pages_left || !compat::may_analyze(relid) {
                continue;
            }
            let stale = header.keys.iter().enumerate().any(|(index, info)| {
                let domain = self.member(relid, &info.columns).map(|member| self.domains.of(member));
                let Some(domain) = domain.filter(|domain| touched.contains(domain)) else { return false };
                let frequencies = self.frequencies(domain, class.relowner);
                frequencies.sources != info.sources
                    || synopsis.key(index).filter(|_| !is_whole).is_some_and(|key| {
                        let is_heavy = |value| {
                            key.heavy.slots.binary_search_by_key(&value, |&slot| key.values[slot as usize]).is_ok()
                        };
                        frequencies.coverage(is_heavy) < MIN_COVERAGE
                    })
            });
            if stale && found.len() < EXTRA_TABLES {
                pages_left -= pages;
                found.push((relid, header.sample_limit as usize));
            }
        }
        found
    }
}
