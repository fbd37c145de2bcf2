//! Hashes an expression or a query by what decides its rows: constants count; aliases, spelling and layout do not.

use crate::pg::compat;
use crate::pg::nodes::{Node, Ptr, cells};
use crate::pg::parameters::{Parameter, Parameters, TypedValue};
use cardinal_core::feedback::correction::Constant;
use cardinal_core::feedback::hash_combine;
use pgrx::pg_sys::{self, NodeTag::*, Oid};
use rustc_hash::FxBuildHasher;
use std::ffi::CStr;
use std::hash::BuildHasher;

/// What stands for a relation, with its constants and without them.
#[derive(Clone, Copy, Default)]
pub struct Name {
    pub hash: u64,
    pub shape: u64,
}

/// The name for a range table index of the expression's own block, if it has one.
pub type Naming<'a> = &'a dyn Fn(usize) -> Option<Name>;

pub struct Fingerprint<'a> {
    pub hash: u64,
    /// The hash without the constants, and those.
    pub shape: u64,
    pub constants: Vec<Constant>,
    /// The tables with storage that it reads.
    pub tables: Vec<Oid>,
    /// Whether it refers to other parts of its statement, and so means nothing outside it.
    pub needs_context: bool,
    /// Whether it reads rows under row security or behind a barrier, or takes a parameter whose value is unknown.
    pub unlearnable: bool,
    naming: Naming<'a>,
    parameters: Option<Parameters>,
    /// The queries that the walk is inside of.
    depth: u32,
}

pub fn has_storage(entry: Ptr<pg_sys::RangeTblEntry>) -> bool {
    entry.rtekind == pg_sys::RTEKind::RTE_RELATION
        && matches!(entry.relkind as u8, pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW)
}

/// Looking at our own views should not add to them.
fn is_ours(function: Oid) -> bool {
    // SAFETY: catalog look-ups.
    unsafe { pg_sys::get_func_namespace(function) == pg_sys::get_namespace_oid(c"cardinal".as_ptr(), true) }
}

impl<'a> Fingerprint<'a> {
    pub fn new(naming: Naming<'a>, parameters: Option<Parameters>) -> Fingerprint<'a> {
        Fingerprint {
            hash: 0,
            shape: 0,
            constants: Vec::new(),
            tables: Vec::new(),
            needs_context: false,
            unlearnable: false,
            naming,
            parameters,
            depth: 0,
        }
    }

    pub fn word(&mut self, word: impl Into<u64>) {
        let word = word.into();
        self.hash = hash_combine(self.hash, word);
        self.shape = hash_combine(self.shape, word);
    }

    pub fn add(&mut self, node: Node) {
        self.word(node.type_ as u32);
        self.add_fields(node);
        self.depth += u32::from(node.type_ == T_Query);
        node.visit_children(|child| self.add(child));
        self.depth -= u32::from(node.type_ == T_Query);
        // Marks where the node's parts end.
        self.word(0_u32);
    }

    fn add_fields(&mut self, node: Node) {
        macro_rules! read {
            ($kind:ident) => {
                // SAFETY: each use follows the node's tag.
                unsafe { Ptr::of(node.raw().cast::<pg_sys::$kind>()) }
            };
        }
        let pair = |first: u32, second: u32| u64::from(first) << 32 | u64::from(second);
        let word: u64 = match node.type_ {
            T_Var => return self.add_column(read!(Var)),
            T_Param => return self.add_parameter(read!(Param)),
            T_RangeTblEntry => return self.add_entry(read!(RangeTblEntry)),
            T_Const => return self.add_value(read!(Const).typed_value()),
            T_SubPlan => {
                self.needs_context = true;
                read!(SubPlan).plan_id as u64
            }
            T_OpExpr | T_DistinctExpr | T_NullIfExpr => {
                pair(read!(OpExpr).opno.into(), read!(OpExpr).inputcollid.into())
            }
            T_ScalarArrayOpExpr => pair(read!(ScalarArrayOpExpr).opno.into(), read!(ScalarArrayOpExpr).useOr.into()),
            T_FuncExpr => {
                let call = read!(FuncExpr);
                self.unlearnable |= call.funcretset && is_ours(call.funcid);
                call.funcid.to_u32().into()
            }
            T_Aggref => read!(Aggref).aggfnoid.to_u32().into(),
            T_WindowFunc => pair(read!(WindowFunc).winfnoid.into(), read!(WindowFunc).winref),
            T_WindowClause => {
                let window = read!(WindowClause);
                pair(window.frameOptions as u32, window.winref << 1 | u32::from(window.partitionClause.is_null()))
            }
            T_NamedArgExpr => read!(NamedArgExpr).argnumber as u64,
            T_BoolExpr => read!(BoolExpr).boolop.into(),
            T_NullTest => read!(NullTest).nulltesttype.into(),
            T_BooleanTest => read!(BooleanTest).booltesttype.into(),
            T_MinMaxExpr => read!(MinMaxExpr).op.into(),
            T_SQLValueFunction => read!(SQLValueFunction).op.into(),
            T_FieldSelect => read!(FieldSelect).fieldnum as u64,
            T_CoerceViaIO => read!(CoerceViaIO).resulttype.to_u32().into(),
            T_RowCompareExpr => {
                let operators = read!(RowCompareExpr).opnos;
                // SAFETY: the field is a list of OIDs.
                unsafe { cells(operators).first().map_or(0, |operator| operator.oid_value.to_u32().into()) }
            }
            T_SubLink => read!(SubLink).subLinkType.into(),
            T_JoinExpr => read!(JoinExpr).jointype.into(),
            T_RangeTblRef => read!(RangeTblRef).rtindex as u64,
            T_TargetEntry => read!(TargetEntry).ressortgroupref.into(),
            T_SortGroupClause => pair(read!(SortGroupClause).tleSortGroupRef, read!(SortGroupClause).sortop.into()),
            T_SetOperationStmt => pair(read!(SetOperationStmt).op, read!(SetOperationStmt).all.into()),
            T_Query => {
                // The walker skips what is missing, so it cannot tell LIMIT from OFFSET, or GROUP BY from ORDER BY.
                let query = read!(Query);
                let lists = [query.groupClause, query.groupingSets, query.distinctClause].map(|list| list.is_null());
                let has_ties = query.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES;
                let missing = lists.into_iter().chain([query.limitCount.is_null(), !has_ties]);
                // SAFETY: the field holds grouping sets.
                unsafe { self.add_grouping_sets(query.groupingSets) };
                pair(query.commandType, missing.fold(0, |bits, bit| bits << 1 | u32::from(bit)))
            }
            _ => match compat::run_condition(node) {
                Some(condition) => pair(condition.operator.into(), condition.function_is_left.into()),
                None => return,
            },
        };
        self.word(word);
    }

    /// The walkers leave these out. Planning turns the parser's nodes into lists of numbers.
    ///
    /// # Safety
    /// `sets` is a list of grouping sets in either form.
    unsafe fn add_grouping_sets(&mut self, sets: *mut pg_sys::List) {
        // SAFETY: the list holds numbers if its tag says so, and otherwise grouping sets and lists of the same kind.
        unsafe {
            pg_sys::check_stack_depth();
            for cell in cells(sets) {
                if (*sets).type_ == T_IntList {
                    self.word(cell.int_value as u32);
                } else if Node::new(cell.ptr_value.cast()).is_some_and(|member| member.type_ == T_GroupingSet) {
                    let set = *cell.ptr_value.cast::<pg_sys::GroupingSet>();
                    self.word(set.kind);
                    self.add_grouping_sets(set.content);
                } else {
                    self.add_grouping_sets(cell.ptr_value.cast());
                }
            }
        }
        self.word(0_u32);
    }

    fn add_column(&mut self, var: Ptr<pg_sys::Var>) {
        let is_inside = var.varlevelsup < self.depth;
        let name = (var.varlevelsup == self.depth).then(|| (self.naming)(var.varno as usize)).flatten();
        self.needs_context |= !is_inside && name.is_none();
        let number = hash_combine(var.varno as u64, var.varlevelsup.into());
        self.hash = hash_combine(self.hash, name.map_or(number, |name| name.hash));
        self.shape = hash_combine(self.shape, name.map_or(number, |name| name.shape));
        self.word(var.varattno as u64);
    }

    fn add_entry(&mut self, entry: Ptr<pg_sys::RangeTblEntry>) {
        self.word(hash_combine(entry.relid.to_u32().into(), u64::from(entry.rtekind) << 1 | u64::from(entry.inh)));
        self.unlearnable |= entry.security_barrier || !entry.securityQuals.is_null();
        self.tables.extend(has_storage(entry).then_some(entry.relid));
        if entry.rtekind == pg_sys::RTEKind::RTE_CTE {
            self.needs_context |= !entry.self_reference && entry.ctelevelsup >= self.depth;
            // SAFETY: such an entry has the CTE's name.
            self.word(FxBuildHasher.hash_one(unsafe { CStr::from_ptr(entry.ctename) }));
        }
    }

    fn add_parameter(&mut self, parameter: Parameter) {
        if !parameter.is_external() {
            self.needs_context |= parameter.paramkind == pg_sys::ParamKind::PARAM_EXEC;
            return self.word(parameter.paramid as u64);
        }
        match self.parameters.and_then(|list| list.value_of(parameter)) {
            Some(value) => self.add_value(value),
            None => self.unlearnable = true,
        }
    }

    fn add_value(&mut self, value: TypedValue) {
        self.word(value.of_type().to_u32());
        let image = value.image().map_or(0, |image| hash_combine(1, image));
        self.hash = hash_combine(self.hash, image);
        self.constants.push(value.magnitude().map_or(Constant::Category(image), Constant::Number));
    }
}
