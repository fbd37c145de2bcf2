//! Takes a query apart, before it is planned.

use super::nodes::{Node, Ptr, items};
use super::query::{Entry, Query};
use pgrx::pg_sys::{self, BoolExprType, NodeTag};
use std::ffi::CStr;

pub type Cte = Ptr<pg_sys::CommonTableExpr>;
pub type Target = Ptr<pg_sys::TargetEntry>;

impl Query {
    /// From 1 on. It panics if there is no such entry.
    pub fn entry_at(self, index: usize) -> Entry {
        self.range_table().nth(index - 1).expect("a query refers only to its own entries")
    }

    /// Its select list, and then what it only sorts or groups by.
    pub fn targets(self) -> Vec<Target> {
        // SAFETY: the field is a list of this type.
        unsafe { items(self.targetList) }.collect()
    }

    pub fn outputs(self) -> Vec<Node> {
        self.targets().into_iter().filter(|target| !target.resjunk).map(Target::expression).collect()
    }

    /// Its `FROM` and `WHERE`.
    pub fn join_tree(self) -> Node {
        // SAFETY: a query that has been analyzed has a join tree.
        unsafe { Node::of(self.jointree.cast()) }
    }

    pub fn having(self) -> Option<Node> {
        // SAFETY: the field is null or an expression.
        unsafe { Node::new(self.havingQual) }
    }

    pub fn limit(self) -> Option<Node> {
        // SAFETY: the field is null or an expression.
        unsafe { Node::new(self.limitCount) }
    }

    pub fn offset(self) -> Option<Node> {
        // SAFETY: the field is null or an expression.
        unsafe { Node::new(self.limitOffset) }
    }

    pub fn is_grouped(self) -> bool {
        self.hasAggs || !self.groupClause.is_null() || !self.groupingSets.is_null() || self.having().is_some()
    }

    /// What it is ordered by.
    pub fn sort_keys(self) -> Vec<Node> {
        let targets = self.targets();
        // SAFETY: the field is a list of this type.
        let keys = unsafe { items::<pg_sys::SortGroupClause>(self.sortClause) };
        keys.filter_map(|key| targets.iter().find(|target| target.ressortgroupref == key.tleSortGroupRef))
            .map(|target| target.expression())
            .collect()
    }

    pub fn ctes(self) -> Vec<Cte> {
        // SAFETY: the field is a list of this type.
        unsafe { items(self.cteList) }.collect()
    }

    /// Its CTE that an entry names.
    pub fn cte_named_by(self, entry: Entry) -> Option<Cte> {
        // SAFETY: an entry's name is null or a C string.
        let name = unsafe { CStr::from_ptr(Ptr::new(entry.ctename)?.raw()) };
        self.ctes().into_iter().find(|cte| cte.name() == name)
    }
}

impl Cte {
    pub fn query(self) -> Query {
        // SAFETY: it has been analyzed into a query.
        unsafe { Ptr::of(self.ctequery.cast()) }
    }

    pub fn name(&self) -> &CStr {
        // SAFETY: a CTE has a name, which lives as long as it does.
        unsafe { CStr::from_ptr(self.ctename) }
    }
}

impl Entry {
    /// What the query calls it.
    pub fn name(&self) -> &CStr {
        // SAFETY: every entry has an `eref` with a name, which lives as long as it does.
        unsafe { CStr::from_ptr((*self.eref).aliasname) }
    }

    /// The conditions of its policies.
    pub fn policies(self) -> Vec<Node> {
        // SAFETY: the field is a list of expressions.
        unsafe { items(self.securityQuals) }.collect()
    }

    /// The parts in which a lateral entry can refer to others.
    pub fn lateral_parts(self) -> Vec<Node> {
        if !self.lateral {
            return Vec::new();
        }
        self.row_sources().into_iter().chain(self.subquery().map(Query::to_node)).collect()
    }
}

impl Ptr<pg_sys::SubLink> {
    pub fn query(self) -> Query {
        // SAFETY: it has been analyzed into a query.
        unsafe { Ptr::of(self.subselect.cast()) }
    }

    pub fn test(self) -> Option<Node> {
        // SAFETY: the field is null or an expression.
        unsafe { Node::new(self.testexpr) }
    }
}

impl Ptr<pg_sys::JoinExpr> {
    pub fn sides(self) -> [Node; 2] {
        // SAFETY: a join has both.
        unsafe { [Node::of(self.larg), Node::of(self.rarg)] }
    }

    pub fn on(self) -> Option<Node> {
        // SAFETY: the field is null or an expression.
        unsafe { Node::new(self.quals) }
    }
}

impl Ptr<pg_sys::FromExpr> {
    pub fn members(self) -> Vec<Node> {
        // SAFETY: the field is a list of references and joins.
        unsafe { items(self.fromlist) }.collect()
    }
}

impl Node {
    fn operands(self, kind: BoolExprType::Type) -> Vec<Node> {
        super::memory::check_stack_depth();
        match self.downcast::<pg_sys::BoolExpr>().filter(|all| all.boolop == kind) {
            // SAFETY: the field is a list of expressions.
            Some(all) => unsafe { items(all.args) }.flat_map(|part: Node| part.operands(kind)).collect(),
            None => vec![self],
        }
    }

    /// The parts of this `AND`, or the condition itself.
    pub fn and_parts(self) -> Vec<Node> {
        self.operands(BoolExprType::AND_EXPR)
    }

    /// The arms of this `OR`, or the condition itself.
    pub fn or_arms(self) -> Vec<Node> {
        self.operands(BoolExprType::OR_EXPR)
    }

    /// What this `NOT` denies.
    pub fn negated(self) -> Option<Node> {
        let not = self.downcast::<pg_sys::BoolExpr>().filter(|not| not.boolop == BoolExprType::NOT_EXPR)?;
        // SAFETY: the field is a list of expressions.
        unsafe { items(not.args) }.next()
    }

    /// The arguments of a call of an operator, of whichever kind.
    pub fn operator_arguments(self) -> Option<(pg_sys::Oid, Vec<Node>)> {
        // SAFETY: each node is of its tag's type, and the first three share their structure. Arguments are expressions.
        unsafe {
            let (operator, arguments) = match self.type_ {
                NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                    let call = Ptr::of(self.raw().cast::<pg_sys::OpExpr>());
                    (call.opno, call.args)
                }
                _ => self.downcast::<pg_sys::ScalarArrayOpExpr>().map(|call| (call.opno, call.args))?,
            };
            Some((operator, items(arguments).collect()))
        }
    }

    /// The value of a `LIMIT` or an `OFFSET`, if it is a constant.
    pub fn constant_bigint(self) -> Option<i64> {
        // SAFETY: it returns a simplified copy, as the planner would make of it.
        let folded = unsafe { Node::of(pg_sys::eval_const_expressions(std::ptr::null_mut(), self.raw())) };
        let value =
            folded.downcast::<pg_sys::Const>().filter(|it| !it.constisnull && it.consttype == pg_sys::INT8OID)?;
        Some(value.constvalue.value() as i64)
    }

    /// The bytes of a text, if this is a constant one.
    pub fn constant_text(self) -> Option<Vec<u8>> {
        let value = self.downcast::<pg_sys::Const>().filter(|it| !it.constisnull && it.consttype == pg_sys::TEXTOID)?;
        // SAFETY: the value is a text, of which this makes a C string.
        Some(unsafe { CStr::from_ptr(pg_sys::text_to_cstring(value.constvalue.cast_mut_ptr())) }.to_bytes().to_vec())
    }

    /// The number of elements, if this is a list or a constant array.
    pub fn array_elements(self) -> Option<usize> {
        if let Some(list) = self.downcast::<pg_sys::ArrayExpr>() {
            // SAFETY: the field is a list.
            return Some(unsafe { super::nodes::cells(list.elements) }.len());
        }
        let array = self.downcast::<pg_sys::Const>().filter(|array| !array.constisnull)?;
        let is_array = super::lookup::get_element_type(array.consttype) != pg_sys::Oid::INVALID;
        // SAFETY: the value is an array, whose dimensions follow its header.
        is_array.then(|| unsafe {
            let header = pg_sys::pg_detoast_datum(array.constvalue.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            pg_sys::ArrayGetNItems((*header).ndim, header.add(1).cast()) as usize
        })
    }
}
