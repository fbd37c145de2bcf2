//! Changes a query in place, before it is planned. It must be a copy of our own.

use super::make::{self, node};
use super::nodes::{Node, Ptr, items, list_of};
use super::query::{Entry, Query};
use super::query_parts::{Cte, Target};
use super::{compat, lookup};
use pgrx::pg_sys::{self, JoinType, List, NodeTag, Oid, RTEKind};
use std::ffi::{CStr, CString};
use std::ptr::null_mut;

fn alias(name: &CStr, columns: impl IntoIterator<Item = Ptr<pg_sys::String>>) -> *mut pg_sys::Alias {
    // SAFETY: it copies the name, and takes a list of strings.
    unsafe { pg_sys::makeAlias(name.as_ptr(), list_of(columns)) }
}

fn new_entry(entry: pg_sys::RangeTblEntry) -> Entry {
    // SAFETY: the tag is the structure's.
    unsafe { node(NodeTag::T_RangeTblEntry, entry) }
}

/// An entry that nothing reads.
fn unused_entry() -> pg_sys::RangeTblEntry {
    let eref = alias(c"unused", []);
    pg_sys::RangeTblEntry { type_: NodeTag::T_RangeTblEntry, rtekind: RTEKind::RTE_RESULT, eref, ..Default::default() }
}

fn integers(values: impl Iterator<Item = i32>) -> *mut List {
    // SAFETY: the list is NIL or its own earlier result.
    values.fold(null_mut(), |list, value| unsafe { pg_sys::lappend_int(list, value) })
}

fn oids(values: impl Iterator<Item = Oid>) -> *mut List {
    // SAFETY: the list is NIL or its own earlier result.
    values.fold(null_mut(), |list, value| unsafe { pg_sys::lappend_oid(list, value) })
}

impl Query {
    /// `SELECT` without anything.
    pub fn select() -> Query {
        // SAFETY: the tag is the structure's, and an empty join tree is valid.
        unsafe {
            let jointree = pg_sys::makeFromExpr(null_mut(), null_mut());
            let select = pg_sys::CmdType::CMD_SELECT;
            node(
                NodeTag::T_Query,
                pg_sys::Query { commandType: select, canSetTag: true, jointree, ..Default::default() },
            )
        }
    }

    /// The same with a copy of this query's range table, so that its columns keep their numbers there.
    pub fn select_from_same_tables(self) -> Query {
        let new = Query::select();
        // SAFETY: the field gets a copy of a list of its kind.
        unsafe {
            (*new.raw()).rtable = pg_sys::copyObjectImpl(self.rtable.cast()).cast();
            ((*new.raw()).hasSubLinks, (*new.raw()).hasRowSecurity) = (self.hasSubLinks, self.hasRowSecurity);
        }
        compat::copy_privileges(self, new);
        new
    }

    /// `SELECT * FROM (self)`, to stand where this query stood.
    pub fn wrapped(self) -> Query {
        self.move_down(1);
        let outer = Query::select();
        let index = outer.add_subquery(c"wrapped", self);
        outer.set_from(&[make::reference(index)], &[]);
        outer.select_all_of(index, self);
        outer
    }

    /// The `UNION ALL` of two or more queries with the same types, each of which is ready to stand below it.
    pub fn union_all(arms: &[Query]) -> Query {
        let (union, outputs) = (Query::select(), arms[0].outputs());
        let references = arms.iter().map(|&arm| make::reference(union.add_subquery(c"arm", arm)));
        // SAFETY: each operation has its tag, two inputs, and a type, a modifier and a collation for each column.
        unsafe {
            let both = |left: Node, right: Node| {
                let operation = pg_sys::SetOperationStmt {
                    op: pg_sys::SetOperation::SETOP_UNION,
                    all: true,
                    larg: left.raw(),
                    rarg: right.raw(),
                    colTypes: oids(outputs.iter().map(|output| output.result_type())),
                    colTypmods: integers(outputs.iter().map(|output| pg_sys::exprTypmod(output.raw()))),
                    colCollations: oids(outputs.iter().map(|output| output.collation())),
                    ..Default::default()
                };
                Node::of(node(NodeTag::T_SetOperationStmt, operation).raw().cast())
            };
            (*union.raw()).setOperations = references.reduce(both).expect("a union has arms").raw();
        }
        union.select_all_of(1, arms[0]);
        union
    }

    fn select_all_of(self, index: usize, subquery: Query) {
        for (at, target) in subquery.targets().into_iter().filter(|target| !target.resjunk).enumerate() {
            let output = self.add_output(make::column(index, at + 1, target.expression(), None));
            // SAFETY: a name is never changed, so it can be shared.
            unsafe { (*output.raw()).resname = target.resname };
        }
    }

    /// Call it before it gets keys to sort or group by.
    pub fn add_output(self, expression: Node) -> Target {
        let number = self.targets().len() + 1;
        let name = CString::new(format!("c{number}")).expect("a number has no NUL");
        // SAFETY: the new target has an expression and a name of its own, and joins a list of its kind.
        unsafe {
            let target =
                pg_sys::makeTargetEntry(expression.raw().cast(), number as i16, pg_sys::pstrdup(name.as_ptr()), false);
            (*self.raw()).targetList = pg_sys::lappend(self.targetList, target.cast());
            (*self.raw()).hasTargetSRFs |= expression.returns_set();
            Ptr::of(target)
        }
    }

    /// Nothing may sort or group by the old ones.
    pub fn clear_outputs(self) {
        // SAFETY: an empty select list is valid.
        unsafe { (*self.raw()).targetList = null_mut() };
    }

    fn add_entry(self, entry: Entry) -> usize {
        // SAFETY: the field is a list of this type.
        unsafe { (*self.raw()).rtable = pg_sys::lappend(self.rtable, entry.raw().cast()) };
        self.range_table().count()
    }

    /// An entry that nothing reads yet.
    pub fn add_unused_entry(self) -> usize {
        self.add_entry(new_entry(unused_entry()))
    }

    fn column_names(self) -> impl Iterator<Item = Ptr<pg_sys::String>> {
        // SAFETY: a target's name is null or a C string.
        self.targets().into_iter().filter(|target| !target.resjunk).map(|target| unsafe {
            let name = if target.resname.is_null() { c"?column?".as_ptr() } else { target.resname };
            Ptr::of(pg_sys::makeString(pg_sys::pstrdup(name)))
        })
    }

    /// Returns the number of its entry.
    pub fn add_subquery(self, name: &CStr, subquery: Query) -> usize {
        self.add_entry(new_entry(pg_sys::RangeTblEntry {
            rtekind: RTEKind::RTE_SUBQUERY,
            subquery: subquery.raw(),
            alias: alias(name, []),
            eref: alias(name, subquery.column_names()),
            inFromCl: true,
            ..Default::default()
        }))
    }

    /// Empties an entry that nothing refers to any more. The others keep their numbers.
    pub fn retire_entry(self, index: usize) {
        // SAFETY: one valid entry replaces another.
        unsafe { self.entry_at(index).raw().write(unused_entry()) };
    }

    /// Puts back a table's entry that has been retired, so that its privileges are asked for although nothing reads it.
    pub fn restore_entry(self, index: usize, entry: Entry) {
        // SAFETY: one valid entry replaces another.
        unsafe { self.entry_at(index).raw().write(*entry) };
    }

    /// Joins two items of its `FROM` clause, and describes the join in entry `index`.
    pub fn join(self, kind: JoinType::Type, sides: [Node; 2], on: Option<Node>, index: usize) -> Node {
        let (mut names, mut columns) = (Vec::new(), Vec::new());
        let [joinleftcols, joinrightcols] = sides.map(|side| {
            let join = side.downcast::<pg_sys::JoinExpr>().map(|join| join.rtindex);
            let side = join.or(side.downcast::<pg_sys::RangeTblRef>().map(|it| it.rtindex)).expect("an item") as usize;
            let (all_names, all_columns) = compat::expand_entry(self.entry_at(side), side);
            // SAFETY: the lists hold a string and an expression for each column, and a string is a C string.
            let kept: Vec<_> = unsafe {
                let all = (1..).zip(items::<pg_sys::String>(all_names).zip(items::<pg_sys::Node>(all_columns)));
                // In a view, the entry does not know of columns that its table has gained since.
                let known = super::nodes::cells((*self.entry_at(side).eref).colnames).len();
                all.take(known).filter(|(_, (name, _))| *name.sval != 0).collect()
            };
            names.extend(kept.iter().map(|(_, (name, _))| *name));
            columns.extend(kept.iter().map(|(_, (_, column))| *column));
            integers(kept.iter().map(|(number, _)| *number))
        });
        let entry = pg_sys::RangeTblEntry {
            rtekind: RTEKind::RTE_JOIN,
            jointype: kind,
            joinaliasvars: list_of(columns),
            joinleftcols,
            joinrightcols,
            eref: alias(c"unnamed_join", names),
            inFromCl: true,
            ..unused_entry()
        };
        // SAFETY: one valid entry replaces another.
        unsafe { self.entry_at(index).raw().write(entry) };
        make::join(kind, sides, on, index)
    }

    /// Replaces its `FROM` and its `WHERE`.
    pub fn set_from(self, from: &[Node], conditions: &[Node]) {
        // SAFETY: it takes a list of references and joins.
        unsafe { (*self.raw()).jointree = pg_sys::makeFromExpr(list_of(from.iter().copied()), null_mut()) };
        self.set_where(conditions);
    }

    pub fn set_where(self, conditions: &[Node]) {
        // SAFETY: the query has a join tree, whose condition is null or an expression.
        unsafe { (*self.jointree).quals = make::and(conditions).map_or(null_mut(), Ptr::raw) };
    }

    pub fn add_condition(self, condition: Node) {
        let old = self.where_clause().map(Node::and_parts).unwrap_or_default();
        self.set_where(&[old, vec![condition]].concat());
    }

    /// Replaces parts of its `ON` and `WHERE` conditions, and of its tables' policies, as [`Node::replacing`] does.
    pub fn replace_in_conditions(self, mut replacer: impl FnMut(Node) -> Option<Node>) {
        let tree = self.join_tree().replacing(&mut replacer).downcast::<pg_sys::FromExpr>().expect("it stays a tree");
        // SAFETY: each field gets a node or a list of its kind.
        unsafe {
            (*self.raw()).jointree = tree.raw();
            for entry in self.range_table() {
                let policies = entry.policies().into_iter().map(|policy| policy.replacing(&mut replacer));
                (*entry.raw()).securityQuals = list_of(policies);
            }
        }
    }

    /// Adds a CTE that reads no other, before the others. A number makes its name unique.
    pub fn add_materialized_cte(self, name: &str, query: Query) -> Cte {
        let names = (1..).map(|number| CString::new(format!("{name} {number}")).expect("our names have no NUL"));
        let mut unused = names.filter(|name| self.ctes().iter().all(|other| other.name() != name.as_c_str()));
        let (name, outputs) = (unused.next().expect("the numbers do not end"), query.outputs());
        // SAFETY: the tag is the structure's. It has a name, a query and a description of each column, and joins a list
        // of its kind.
        unsafe {
            let cte = pg_sys::CommonTableExpr {
                ctename: pg_sys::pstrdup(name.as_ptr()),
                ctematerialized: pg_sys::CTEMaterialize::CTEMaterializeAlways,
                ctequery: query.raw().cast(),
                ctecolnames: list_of(query.column_names()),
                ctecoltypes: oids(outputs.iter().map(|output| output.result_type())),
                ctecoltypmods: integers(outputs.iter().map(|output| pg_sys::exprTypmod(output.raw()))),
                ctecolcollations: oids(outputs.iter().map(|output| output.collation())),
                ..Default::default()
            };
            let cte = node(NodeTag::T_CommonTableExpr, cte);
            (*self.raw()).cteList = pg_sys::lcons(cte.raw().cast(), self.cteList);
            cte
        }
    }

    /// Keeps only its select list, which must now read entry 1: a CTE of the block that many levels up.
    pub fn select_from_cte(self, cte: Cte, levels: u32) {
        // SAFETY: one valid query replaces another. The entry has copies of the CTE's lists, as the parser would give it.
        unsafe {
            self.raw().write(pg_sys::Query { targetList: self.targetList, ..*Query::select() });
            (*cte.raw()).cterefcount += 1;
            let index = self.add_entry(new_entry(pg_sys::RangeTblEntry {
                rtekind: RTEKind::RTE_CTE,
                ctename: cte.ctename,
                ctelevelsup: levels,
                coltypes: pg_sys::list_copy(cte.ctecoltypes),
                coltypmods: pg_sys::list_copy(cte.ctecoltypmods),
                colcollations: pg_sys::list_copy(cte.ctecolcollations),
                eref: alias(cte.name(), cte.query().column_names()),
                inFromCl: true,
                ..Default::default()
            }));
            self.set_from(&[make::reference(index)], &[]);
        }
    }

    /// Nothing may read it any more.
    pub fn remove_cte(self, cte: Cte) {
        // SAFETY: the field gets a list of its kind.
        unsafe { (*self.raw()).cteList = list_of(self.ctes().into_iter().filter(|&other| other != cte)) };
    }

    /// Call it after an expression of the query has gained a subquery.
    pub fn note_sublink(self) {
        // SAFETY: a plain flag.
        unsafe { (*self.raw()).hasSubLinks = true };
    }

    /// Groups by one more output, with its type's usual equality.
    pub fn group_by(self, target: Target) {
        let operators = lookup::grouping_operators(target.expression().result_type());
        let (eqop, sortop, hashable) = (operators.equal, operators.less, operators.is_hashable);
        let reference = target.resno as u32;
        let key = pg_sys::SortGroupClause { tleSortGroupRef: reference, eqop, sortop, hashable, ..Default::default() };
        // SAFETY: the tag is the structure's, and it joins a list of its kind. No other target has this number.
        unsafe {
            (*target.raw()).ressortgroupref = reference;
            let key = node(NodeTag::T_SortGroupClause, key);
            (*self.raw()).groupClause = pg_sys::lappend(self.groupClause, key.raw().cast());
        }
    }

    /// Orders it as `other` is ordered, by these expressions in place of that one's keys. It must have no keys yet.
    pub fn order_like(self, other: Query, keys: &[Node]) {
        // SAFETY: the field is a list of this type, and each copy refers to a new target of this query.
        unsafe {
            for (key, &expression) in items::<pg_sys::SortGroupClause>(other.sortClause).zip(keys) {
                let target = self.add_output(expression);
                ((*target.raw()).ressortgroupref, (*target.raw()).resjunk) = (target.resno as u32, true);
                let key = pg_sys::SortGroupClause { tleSortGroupRef: target.ressortgroupref, ..*key };
                let key = node(NodeTag::T_SortGroupClause, key);
                (*self.raw()).sortClause = pg_sys::lappend(self.sortClause, key.raw().cast());
            }
        }
    }

    /// The count is a bigint.
    pub fn set_limit(self, count: Node) {
        // SAFETY: the fields get an expression, and the option that goes with it.
        unsafe {
            ((*self.raw()).limitCount, (*self.raw()).limitOption) =
                (count.raw(), pg_sys::LimitOption::LIMIT_OPTION_COUNT)
        };
    }

    /// `OFFSET 0`: the planner then neither merges it into the block above, nor moves a condition into it.
    pub fn fence(self) {
        // SAFETY: the fields get an expression, and the option that goes with it.
        unsafe {
            (*self.raw()).limitOffset = make::bigint(0).raw();
            (*self.raw()).limitOption = pg_sys::LimitOption::LIMIT_OPTION_COUNT;
        }
    }

    /// Keeps what it reads of outer blocks the same, as that many new blocks come between it and them.
    pub fn move_down(self, levels: u32) {
        // SAFETY: it changes only the levels that the tree's nodes hold.
        unsafe { pg_sys::IncrementVarSublevelsUp(self.raw().cast(), levels as i32, 1) };
    }

    /// The same for a query that was made of a block's parts, and goes below that block, which keeps its CTEs.
    pub fn move_below_own_block(self, levels: u32) {
        self.move_down(levels);
        self.to_node().visit_all(&mut |node, depth| {
            let entry = node.downcast::<pg_sys::RangeTblEntry>().filter(|entry| entry.rtekind == RTEKind::RTE_CTE);
            if let Some(entry) = entry.filter(|entry| entry.ctelevelsup + 1 == depth) {
                // SAFETY: a plain number.
                unsafe { (*entry.raw()).ctelevelsup += levels };
            }
        });
    }
}

impl Entry {
    /// Makes it the entry of another query with the same columns. It must be a subquery's or a CTE's.
    pub fn set_subquery(self, subquery: Query, is_lateral: bool) {
        assert!(matches!(self.rtekind, RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE));
        // SAFETY: the fields are set as the planner sets them when it inlines a CTE.
        unsafe {
            let entry = self.raw();
            ((*entry).rtekind, (*entry).subquery, (*entry).lateral) =
                (RTEKind::RTE_SUBQUERY, subquery.raw(), is_lateral);
            ((*entry).ctename, (*entry).ctelevelsup) = (null_mut(), 0);
            ((*entry).coltypes, (*entry).coltypmods, (*entry).colcollations) = (null_mut(), null_mut(), null_mut());
        }
    }
}

impl Target {
    /// The new one is of the same type.
    pub fn set_expression(self, expression: Node) {
        // SAFETY: one expression replaces another.
        unsafe { (*self.raw()).expr = expression.raw().cast() };
    }
}

impl Ptr<pg_sys::Aggref> {
    /// Has it skip the rows that fail these conditions, too.
    pub fn add_filters(self, conditions: &[Node]) {
        // SAFETY: the field is null or a condition, and stays so.
        unsafe {
            let all: Vec<Node> = conditions.iter().copied().chain(Node::new(self.aggfilter.cast())).collect();
            (*self.raw()).aggfilter = make::and(&all).map_or(null_mut(), |filter| filter.raw().cast());
        }
    }
}

impl Ptr<pg_sys::Var> {
    /// Makes it another column of the same block and type, which no outer join makes NULL.
    pub fn redirect(self, index: usize, number: usize) {
        // SAFETY: plain numbers.
        unsafe {
            ((*self.raw()).varno, (*self.raw()).varattno) = (index as i32, number as i16);
            ((*self.raw()).varnosyn, (*self.raw()).varattnosyn) = (index as u32, number as i16);
        }
        compat::set_nulling_join(self, None);
    }

    /// How many blocks above its use its entry is.
    pub fn set_level(self, level: u32) {
        // SAFETY: a plain number.
        unsafe { (*self.raw()).varlevelsup = level };
    }
}

impl Node {
    /// A copy of an expression, to stand in a block directly below its own.
    pub fn seen_from_below(self) -> Node {
        let copy = self.copy();
        // SAFETY: it changes only the levels that the copy's nodes hold.
        unsafe { pg_sys::IncrementVarSublevelsUp(copy.raw(), 1, 0) };
        copy
    }
}
