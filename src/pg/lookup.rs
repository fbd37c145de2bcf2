//! The server's catalog look-ups that take only OIDs and numbers, under its own names. Given an OID that does not exist,
//! each returns nothing or raises an error.

use pgrx::pg_sys::{self, Oid};

macro_rules! lookups {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $result:ty;)*) => {$(
        #[inline]
        pub fn $name($($argument: $kind),*) -> $result {
            // SAFETY: it takes no pointer, and only reads the catalog.
            unsafe { pg_sys::$name($($argument),*) }
        }
    )*};
}

lookups! {
    comparison_ops_are_compatible(first: Oid, second: Oid) -> bool;
    get_attavgwidth(table: Oid, column: i16) -> i32;
    get_atttype(table: Oid, column: i16) -> Oid;
    get_base_element_type(array: Oid) -> Oid;
    get_commutator(operator: Oid) -> Oid;
    get_element_type(array: Oid) -> Oid;
    get_func_leakproof(function: Oid) -> bool;
    get_negator(operator: Oid) -> Oid;
    get_op_opfamily_strategy(operator: Oid, family: Oid) -> i32;
    get_opcode(operator: Oid) -> Oid;
    get_opfamily_proc(family: Oid, left: Oid, right: Oid, number: i16) -> Oid;
    get_oprjoin(operator: Oid) -> Oid;
    get_oprrest(operator: Oid) -> Oid;
    has_privs_of_role(member: Oid, role: Oid) -> bool;
    op_hashjoinable(operator: Oid, input_type: Oid) -> bool;
    op_in_opfamily(operator: Oid, family: Oid) -> bool;
    op_mergejoinable(operator: Oid, input_type: Oid) -> bool;
    type_is_range(of_type: Oid) -> bool;
    type_is_rowtype(of_type: Oid) -> bool;
}

/// The type itself, unless it is a domain.
pub fn base_type(of_type: Oid) -> Oid {
    // SAFETY: it only reads the catalog.
    unsafe { pg_sys::getBaseType(of_type) }
}

/// Whether a type is none of a composite, a domain, a range and a pseudo-type. An array is a base type.
pub fn is_base_or_enum(of_type: Oid) -> bool {
    // SAFETY: it only reads the catalog.
    matches!(unsafe { pg_sys::get_typtype(of_type) } as u8, pg_sys::TYPTYPE_BASE | pg_sys::TYPTYPE_ENUM)
}

pub fn is_binary_coercible(from: Oid, to: Oid) -> bool {
    // SAFETY: it only reads the catalog.
    unsafe { pg_sys::IsBinaryCoercible(from, to) }
}

/// Whether a maintenance command runs as an object's owner.
pub fn is_restricted_operation() -> bool {
    // SAFETY: it only reads the connection's state.
    unsafe { pg_sys::InSecurityRestrictedOperation() }
}

pub fn current_user() -> Oid {
    // SAFETY: it only reads the connection's state.
    unsafe { pg_sys::GetUserId() }
}

/// How the values of a type are held.
#[derive(Clone, Copy)]
pub struct Layout {
    /// In bytes; negative if it varies.
    pub length: i16,
    pub by_value: bool,
}

pub fn layout(of_type: Oid) -> Layout {
    let mut layout = Layout { length: 0, by_value: false };
    // SAFETY: it reads the catalog, and fills in both fields.
    unsafe { pg_sys::get_typlenbyval(of_type, &mut layout.length, &mut layout.by_value) };
    layout
}

/// What a type's default B-tree operator class has. Each is invalid if there is none.
pub struct DefaultOrder {
    pub family: Oid,
    pub less: Oid,
    pub greater: Oid,
}

pub fn default_order(of_type: Oid) -> DefaultOrder {
    let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR;
    // SAFETY: the type cache returns a permanent entry, or raises an error.
    let entry = unsafe { &*pg_sys::lookup_type_cache(of_type, wanted as i32) };
    DefaultOrder { family: entry.btree_opf, less: entry.lt_opr, greater: entry.gt_opr }
}
