//! Reading an array whose element type is known only at run time.

use pgrx::pg_sys::{self, Datum, Oid};

/// The element type and the elements, with none for NULL. They live as long as the array and the current memory context.
///
/// # Safety
/// `array` is an array, and not NULL.
pub unsafe fn elements(array: Datum) -> (Oid, Vec<Option<Datum>>) {
    let (mut length, mut by_value, mut align) = (0, false, 0);
    let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
    // SAFETY: the server fills both outputs with `count` entries.
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let of_type = (*array).elemtype;
        pg_sys::get_typlenbyvalalign(of_type, &mut length, &mut by_value, &mut align);
        pg_sys::deconstruct_array(array, of_type, length.into(), by_value, align, &mut values, &mut nulls, &mut count);
        (of_type, (0..count as usize).map(|at| (!*nulls.add(at)).then(|| *values.add(at))).collect())
    }
}
