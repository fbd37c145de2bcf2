//! The values of a statement's `$1`, `$2` and so on.

use super::lookup::{self, Layout};
use super::nodes::{Node, Ptr};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, Oid, ParamExternData};
use pgrx::varlena;

unsafe extern "C-unwind" {
    fn datumCopy(value: Datum, by_value: bool, length: i32) -> Datum;
    fn datum_image_hash(value: Datum, by_value: bool, length: i32) -> u32;
}

/// A value or NULL that knows its type. It lasts as long as the planning.
#[derive(Clone, Copy)]
pub struct TypedValue {
    of_type: Oid,
    value: Option<Datum>,
}

impl TypedValue {
    /// A copy in the current memory context.
    ///
    /// # Safety
    /// `value` is a live value of that type.
    pub unsafe fn copy_of(of_type: Oid, value: Datum) -> TypedValue {
        let layout = lookup::layout(of_type);
        // SAFETY: the caller's promise.
        let copy = unsafe { pg_guard_ffi_boundary(|| datumCopy(value, layout.by_value, layout.length.into())) };
        TypedValue { of_type, value: Some(copy) }
    }

    pub fn null(of_type: Oid) -> TypedValue {
        TypedValue { of_type, value: None }
    }

    pub fn to_constant(self, collation: Oid) -> Node {
        let Layout { length, by_value } = lookup::layout(self.of_type);
        let (value, is_null) = (self.value.unwrap_or(Datum::null()), self.value.is_none());
        // SAFETY: the value is of this type.
        unsafe {
            let value =
                if length == -1 && !is_null { pg_sys::pg_detoast_datum(value.cast_mut_ptr()).into() } else { value };
            Node::of(pg_sys::makeConst(self.of_type, -1, collation, length.into(), value, is_null, by_value).cast())
        }
    }

    /// A number, a time in days, or an array's length. `None` for NULL and for other types.
    pub fn magnitude(self) -> Option<f64> {
        const MICROSECONDS_PER_DAY: f64 = 86_400e6;
        let value = self.value?;
        // SAFETY: each arm reads the value as the type that it is.
        Some(unsafe {
            match lookup::base_type(self.of_type) {
                pg_sys::INT2OID => (value.value() as i16).into(),
                pg_sys::INT4OID | pg_sys::DATEOID => (value.value() as i32).into(),
                pg_sys::INT8OID => value.value() as i64 as f64,
                pg_sys::TIMEOID | pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => {
                    value.value() as i64 as f64 / MICROSECONDS_PER_DAY
                }
                pg_sys::FLOAT4OID => f32::from_bits(value.value() as u32).into(),
                pg_sys::FLOAT8OID => f64::from_bits(value.value() as u64),
                pg_sys::NUMERICOID => pgrx::direct_function_call(pg_sys::numeric_float8_no_overflow, &[Some(value)])?,
                pg_sys::INTERVALOID => {
                    let span = *value.cast_mut_ptr::<pg_sys::Interval>();
                    let days = f64::from(span.month) * f64::from(pg_sys::DAYS_PER_MONTH) + f64::from(span.day);
                    days + span.time as f64 / MICROSECONDS_PER_DAY
                }
                array if lookup::get_element_type(array) != Oid::INVALID => {
                    pgrx::direct_function_call::<i32>(pg_sys::array_cardinality, &[Some(value)])?.into()
                }
                _ => return None,
            }
        })
    }

    pub fn datum(self) -> Option<Datum> {
        self.value
    }

    pub fn of_type(self) -> Oid {
        self.of_type
    }

    /// The value itself if it is passed by value, else a hash of its bytes. `None` for NULL.
    pub fn image(self) -> Option<u64> {
        let (value, layout) = (self.value?, lookup::layout(self.of_type));
        if layout.by_value {
            return Some(value.value() as u64);
        }
        // SAFETY: the value is of this type.
        Some(unsafe { pg_guard_ffi_boundary(|| datum_image_hash(value, false, layout.length.into())) }.into())
    }

    /// As [`TypedValue::image`], but a value that is long, compressed or stored elsewhere gives only its stored size.
    pub fn quick_image(self) -> Option<u64> {
        const LONG_BYTES: usize = 4096;
        let value = self.value?;
        if lookup::layout(self.of_type).length != -1 {
            return self.image();
        }
        // SAFETY: a value of variable length starts with a header, which is all that these read.
        let (bytes, is_toasted) = unsafe {
            let header = value.cast_mut_ptr();
            (varlena::varsize_any(header), varlena::varatt_is_1b_e(header) || varlena::varatt_is_4b_c(header))
        };
        if is_toasted || bytes > LONG_BYTES { Some(bytes as u64) } else { self.image() }
    }
}

impl Ptr<pg_sys::Const> {
    pub fn typed_value(self) -> TypedValue {
        TypedValue { of_type: self.consttype, value: (!self.constisnull).then_some(self.constvalue) }
    }
}

pub type Parameter = Ptr<pg_sys::Param>;

impl Parameter {
    /// Whether it is one of the statement's, rather than one that the executor passes between nodes.
    pub fn is_external(self) -> bool {
        self.paramkind == pg_sys::ParamKind::PARAM_EXTERN
    }
}

pub type Parameters = Ptr<pg_sys::ParamListInfoData>;

impl Parameters {
    /// A list in which only one external parameter has a value, if that can have this one.
    pub fn with_only(parameter: Parameter, value: TypedValue) -> Option<Parameters> {
        let count = usize::try_from(parameter.paramid).ok().filter(|&count| count > 0)?;
        if !parameter.is_external() || !lookup::is_binary_coercible(value.of_type, parameter.paramtype) {
            return None;
        }
        let entry = ParamExternData {
            value: value.value.unwrap_or(Datum::null()),
            isnull: value.value.is_none(),
            pflags: pg_sys::PARAM_FLAG_CONST as u16,
            ptype: parameter.paramtype,
        };
        // SAFETY: the list has room for that many entries. The planner leaves those without a type alone.
        unsafe {
            let list = pg_sys::makeParamList(parameter.paramid);
            let entries = (&raw mut (*list).params).cast::<ParamExternData>();
            entries.write_bytes(0, count);
            entries.add(count - 1).write(entry);
            Some(Ptr::of(list))
        }
    }

    /// An external parameter's value, if the list has it.
    pub fn value_of(self, parameter: Parameter) -> Option<TypedValue> {
        if !(1..=self.numParams).contains(&parameter.paramid) {
            return None;
        }
        Some(self.value_at(parameter.paramid)).filter(|value| value.of_type == parameter.paramtype)
    }

    /// The values that it has.
    pub fn values(self) -> impl Iterator<Item = TypedValue> {
        (1..=self.numParams).map(move |number| self.value_at(number)).filter(|value| value.of_type != Oid::INVALID)
    }

    /// `number` is from 1 to the list's length.
    fn value_at(self, number: i32) -> TypedValue {
        let mut space = ParamExternData::default();
        // SAFETY: the list is read as the server reads it when it folds constants.
        let entry = unsafe {
            match self.paramFetch {
                Some(fetch) => *pg_guard_ffi_boundary(|| fetch(self.raw(), number, true, &mut space)),
                None => *(&raw const (*self.raw()).params).cast::<ParamExternData>().add(number as usize - 1),
            }
        };
        TypedValue { of_type: entry.ptype, value: (!entry.isnull).then_some(entry.value) }
    }
}
