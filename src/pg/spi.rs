//! Running SQL as the caller, and taking back all that it did.

use super::{encoding, errors};
use pgrx::pg_sys::{self, Datum, Oid};
use std::ffi::CStr;

/// A value for `$1` or `$2`, which lives as long as the call of the SQL function that received it.
#[derive(Clone, Copy)]
pub struct Parameter {
    pub of_type: Oid,
    pub value: Option<Datum>,
}

/// Runs `body` with `settings`, then rolls back: the settings, the writes, the locks. An error is raised after that.
pub fn rolled_back<T>(settings: &[(&CStr, &CStr)], body: impl FnOnce() -> T) -> T {
    let result = errors::rolled_back(|| {
        for (name, value) in settings {
            let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
            let action = pg_sys::GucAction::GUC_ACTION_LOCAL;
            // SAFETY: two C strings; the server checks the rest.
            unsafe {
                pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, true, 0, false)
            };
        }
        body()
    });
    result.unwrap_or_else(|error| error.raise())
}

/// The rows of a statement that returns `N` columns, as text; NULL is empty.
pub fn rows<const N: usize>(sql: &CStr, parameters: &[Parameter]) -> Vec<[String; N]> {
    let mut types: Vec<Oid> = parameters.iter().map(|parameter| parameter.of_type).collect();
    let mut values: Vec<Datum> = parameters.iter().map(|parameter| parameter.value.unwrap_or(Datum::null())).collect();
    let nulls: Vec<u8> =
        parameters.iter().map(|parameter| if parameter.value.is_some() { b' ' } else { b'n' }).collect();
    // SAFETY: the three arrays have one entry per parameter, and the result is copied before SPI frees it. After an
    // error the transaction's clean-up closes the connection.
    unsafe {
        pg_sys::SPI_connect();
        let (count, types, values) = (parameters.len() as i32, types.as_mut_ptr(), values.as_mut_ptr());
        let status = pg_sys::SPI_execute_with_args(sql.as_ptr(), count, types, values, nulls.as_ptr().cast(), false, 0);
        let table = pg_sys::SPI_tuptable.as_ref().filter(|_| status >= 0).expect("the statement returns rows");
        let text = |row: usize, column: usize| {
            let value = pg_sys::SPI_getvalue(*table.vals.add(row), table.tupdesc, column as i32 + 1);
            if value.is_null() { String::new() } else { encoding::from_server(CStr::from_ptr(value).to_bytes()) }
        };
        let rows = (0..table.numvals as usize).map(|row| std::array::from_fn(|column| text(row, column))).collect();
        pg_sys::SPI_finish();
        rows
    }
}

/// Runs a statement for its effect.
pub fn run(sql: &CStr) {
    // SAFETY: the text is a C string. After an error the transaction's clean-up closes the connection.
    unsafe {
        pg_sys::SPI_connect();
        pg_sys::SPI_execute(sql.as_ptr(), false, 0);
        pg_sys::SPI_finish();
    }
}
