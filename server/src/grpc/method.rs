//! The methods of `CacheService`, by their paths and by their numbers in the counters.

macro_rules! named {
    ($(#[$doc:meta])* $type:ident { $($variant:ident = $number:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $type {
            $($variant = $number,)*
        }

        impl $type {
            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $(stringify!($variant) => Some(Self::$variant),)*
                    _ => None,
                }
            }

            #[inline]
            pub fn from_number(number: u32) -> Option<Self> {
                match number {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

named! {
    /// A method that can also be part of a batch, numbered as in `Operation` and `Outcome`.
    Kind {
        Get = 1,
        Set = 2,
        Delete = 3,
        Expire = 4,
        Persist = 5,
        Ttl = 6,
        Increment = 7,
        HashSet = 8,
        HashGet = 9,
        HashGetMany = 10,
        HashGetAll = 11,
        HashDelete = 12,
        HashIncrement = 13,
        HashLength = 14,
        HashExpire = 16,
        HashPersist = 17,
    }
}

named! {
    /// A method that can only be called.
    Method {
        Batch = 128,
        Pipeline = 129,
        Txn = 130,
        Scan = 131,
        Watch = 132,
        GetOrLease = 133,
        FillLease = 134,
        ReleaseLease = 135,
    }
}

/// The name of the method that the counters know by this number.
pub fn counted_name(number: u8) -> Option<String> {
    let kind = Kind::from_number(number.into()).map(|kind| format!("{kind:?}"));
    kind.or_else(|| Method::from_number(number.into()).map(|method| format!("{method:?}")))
}
