//! Reading the server's nodes, lists and bitmap sets.

use pgrx::pg_sys::{self, NodeTag};
use std::ops::Deref;
use std::ptr::NonNull;

/// A non-null pointer to a structure that the server keeps alive for as long as we hold it.
///
/// Reading goes through `Deref`. The server changes these structures behind our back, so copy a field out rather
/// than keep a reference across a call into the server.
pub struct Ptr<T>(NonNull<T>);

impl<T> Ptr<T> {
    /// # Safety
    /// `pointer` is null, or points to a `T` that outlives every copy of the result.
    pub unsafe fn new(pointer: *mut T) -> Option<Self> {
        NonNull::new(pointer).map(Ptr)
    }

    /// # Safety
    /// As for [`Ptr::new`]. It panics if `pointer` is null.
    pub unsafe fn of(pointer: *mut T) -> Self {
        Ptr(NonNull::new(pointer).expect("the server supplies this pointer"))
    }

    pub fn raw(self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Clone for Ptr<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Ptr<T> {}

impl<T> PartialEq for Ptr<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Eq for Ptr<T> {}

impl<T> std::hash::Hash for Ptr<T> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl<T> Deref for Ptr<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the contract of `new`.
        unsafe { self.0.as_ref() }
    }
}

/// A structure that starts with a node tag of its own.
pub trait Tagged {
    const TAG: NodeTag;
}

macro_rules! tagged {
    ($($name:ident = $tag:ident),* $(,)?) => {$(
        impl Tagged for pg_sys::$name {
            const TAG: NodeTag = NodeTag::$tag;
        }
    )*};
}

tagged! {
    AggPath = T_AggPath,
    Aggref = T_Aggref,
    BitmapHeapPath = T_BitmapHeapPath,
    BoolExpr = T_BoolExpr,
    AlternativeSubPlan = T_AlternativeSubPlan,
    ArrayExpr = T_ArrayExpr,
    Const = T_Const,
    FromExpr = T_FromExpr,
    JoinExpr = T_JoinExpr,
    Query = T_Query,
    RangeTblEntry = T_RangeTblEntry,
    RangeTblRef = T_RangeTblRef,
    SubLink = T_SubLink,
    SubPlan = T_SubPlan,
    FuncExpr = T_FuncExpr,
    IndexPath = T_IndexPath,
    MemoizePath = T_MemoizePath,
    MergePath = T_MergePath,
    NullTest = T_NullTest,
    OpExpr = T_OpExpr,
    Param = T_Param,
    RelabelType = T_RelabelType,
    RestrictInfo = T_RestrictInfo,
    ScalarArrayOpExpr = T_ScalarArrayOpExpr,
    SelectStmt = T_SelectStmt,
    TargetEntry = T_TargetEntry,
    Var = T_Var,
    WindowFunc = T_WindowFunc,
}

impl<T: Tagged> Ptr<T> {
    pub fn as_node(self) -> Node {
        Ptr(self.0.cast())
    }
}

/// Any node.
pub type Node = Ptr<pg_sys::Node>;

impl Node {
    /// This node as a `T`, if it is one.
    pub fn downcast<T: Tagged>(self) -> Option<Ptr<T>> {
        (self.type_ == T::TAG).then(|| Ptr(self.0.cast()))
    }

    /// This expression without binary-compatible casts around it.
    pub fn without_relabel(self) -> Node {
        // SAFETY: a RelabelType's argument is an expression that lives as long as it does.
        self.downcast::<pg_sys::RelabelType>()
            .and_then(|cast| unsafe { Node::new(cast.arg.cast()) })
            .map_or(self, Node::without_relabel)
    }
}

/// The cells of a list; none for NIL.
///
/// # Safety
/// `list` is null or a list that is not changed while the slice is in use.
pub unsafe fn cells<'a>(list: *const pg_sys::List) -> &'a [pg_sys::ListCell] {
    // SAFETY: a list's `elements` holds `length` cells.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize)) }
}

/// The non-null members of a list of pointers.
///
/// # Safety
/// As for [`cells`], and each member is null or a live `T`.
pub unsafe fn items<T>(list: *const pg_sys::List) -> impl Iterator<Item = Ptr<T>> + Clone {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().filter_map(|cell| Ptr::new(cell.ptr_value.cast())) }
}

/// A new list in the current memory context.
pub fn list_of<T>(members: impl IntoIterator<Item = Ptr<T>>) -> *mut pg_sys::List {
    // SAFETY: `lappend` only stores the pointer, and the list is NIL or its own earlier result.
    members.into_iter().fold(std::ptr::null_mut(), |list, member| unsafe { pg_sys::lappend(list, member.raw().cast()) })
}

/// The words of a bitmap set, lowest members first.
///
/// # Safety
/// `set` is null or a bitmap set that is not changed while the slice is in use.
pub unsafe fn words<'a>(set: *const pg_sys::Bitmapset) -> &'a [u64] {
    // SAFETY: a set's flexible array holds `nwords` words.
    unsafe { set.as_ref().map_or(&[], |set| set.words.as_slice(set.nwords as usize)) }
}

/// The members of a bitmap set, ascending.
///
/// # Safety
/// As for [`words`].
pub unsafe fn members(set: *const pg_sys::Bitmapset) -> impl Iterator<Item = usize> {
    // SAFETY: the caller's promise.
    let words = unsafe { words(set) };
    words.iter().enumerate().flat_map(|(at, &word)| cardinal_core::relset::bits(word).map(move |bit| at * 64 + bit))
}
