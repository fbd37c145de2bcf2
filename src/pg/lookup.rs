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
    equality_ops_are_compatible(first: Oid, second: Oid) -> bool;
    func_volatile(function: Oid) -> std::ffi::c_char;
    get_opfamily_member(family: Oid, left: Oid, right: Oid, strategy: i16) -> Oid;
    get_attavgwidth(table: Oid, column: i16) -> i32;
    get_atttype(table: Oid, column: i16) -> Oid;
    get_base_element_type(array: Oid) -> Oid;
    get_collation_isdeterministic(collation: Oid) -> bool;
    get_commutator(operator: Oid) -> Oid;
    get_element_type(array: Oid) -> Oid;
    get_func_leakproof(function: Oid) -> bool;
    get_func_rettype(function: Oid) -> Oid;
    get_negator(operator: Oid) -> Oid;
    get_op_opfamily_strategy(operator: Oid, family: Oid) -> i32;
    get_opclass_family(class: Oid) -> Oid;
    get_opcode(operator: Oid) -> Oid;
    get_opfamily_proc(family: Oid, left: Oid, right: Oid, number: i16) -> Oid;
    get_oprjoin(operator: Oid) -> Oid;
    get_oprrest(operator: Oid) -> Oid;
    get_rel_relkind(table: Oid) -> std::ffi::c_char;
    has_privs_of_role(member: Oid, role: Oid) -> bool;
    op_hashjoinable(operator: Oid, input_type: Oid) -> bool;
    op_in_opfamily(operator: Oid, family: Oid) -> bool;
    op_mergejoinable(operator: Oid, input_type: Oid) -> bool;
    op_strict(operator: Oid) -> bool;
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

/// Whether a table that is checked as `role` is read with the user's own rights. Only a view names a role.
pub fn is_current_user(role: Oid) -> bool {
    role == Oid::INVALID || role == current_user()
}

/// Whether a function or an operator came with the server.
pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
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

/// What `GROUP BY` uses for a type. An operator that it lacks is invalid.
pub struct GroupingOperators {
    pub equal: Oid,
    pub less: Oid,
    pub is_hashable: bool,
}

pub fn grouping_operators(of_type: Oid) -> GroupingOperators {
    let (mut less, mut equal, mut greater, mut is_hashable) = (Oid::INVALID, Oid::INVALID, Oid::INVALID, false);
    // SAFETY: it fills in the four values.
    unsafe {
        pg_sys::get_sort_group_operators(
            of_type,
            false,
            false,
            false,
            &mut less,
            &mut equal,
            &mut greater,
            &mut is_hashable,
        )
    };
    GroupingOperators { equal, less, is_hashable }
}

/// The B-tree family that `ORDER BY` uses for a type; invalid if it has none.
pub fn order_family(of_type: Oid) -> Oid {
    // SAFETY: the entry lives as long as the process.
    unsafe { (*pg_sys::lookup_type_cache(of_type, pg_sys::TYPECACHE_BTREE_OPFAMILY as i32)).btree_opf }
}

/// The types that an operator declares for its sides.
pub fn operand_types(operator: Oid) -> [Oid; 2] {
    let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: it fills in both values.
    unsafe { pg_sys::op_input_types(operator, &mut left, &mut right) };
    [left, right]
}

/// The name of a function that came with the server.
pub fn builtin_name(function: Oid) -> Option<String> {
    if !is_built_in(function) {
        return None;
    }
    // SAFETY: the look-up gives null or a C string.
    unsafe {
        pg_sys::get_func_name(function).as_ref().map(|name| std::ffi::CStr::from_ptr(name).to_string_lossy().into())
    }
}

pub fn is_pseudo_type(of_type: Oid) -> bool {
    // SAFETY: it only reads the catalog.
    unsafe { pg_sys::get_typtype(of_type) as u8 == pg_sys::TYPTYPE_PSEUDO }
}

/// Whether two values of a type are the same whenever they are equal, under a deterministic collation. 1.0 and 1.00 are not.
pub fn has_identical_equals(of_type: Oid) -> bool {
    /// The support function by which a family promises it.
    const EQUAL_IMAGE: i16 = 4;
    // SAFETY: the entry lives as long as the process.
    let known = unsafe { &*pg_sys::lookup_type_cache(of_type, pg_sys::TYPECACHE_BTREE_OPFAMILY as i32) };
    let (family, input) = (known.btree_opf, known.btree_opintype);
    let function = get_opfamily_proc(family, input, input, EQUAL_IMAGE);
    // SAFETY: such a function takes the type's OID and a collation, and returns a Boolean.
    function != Oid::INVALID
        && unsafe { pg_sys::OidFunctionCall1Coll(function, pg_sys::C_COLLATION_OID, input.into()) }.value() != 0
}

/// The number that a parent's column has in one of its partitions or children.
pub fn column_of_child(parent: Oid, column: i16, child: Oid) -> i16 {
    // SAFETY: both only read the catalog, and the first gives a C string or raises an error.
    unsafe { pg_sys::get_attnum(child, pg_sys::get_attname(parent, column, false)) }
}
