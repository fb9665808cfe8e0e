//! The arithmetic of INCRBYFLOAT and HINCRBYFLOAT.
//!
//! Redis adds in C's `long double` and prints 17 decimals, which is why its 0.1 + 0.2 is 0.3.
//! This is the format that it has on x86-64, with a 64-bit significand, on every platform.

use super::failure::Failure;

/// Redis reads no longer number.
const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;
const SCALE: u128 = 10u128.pow(DECIMALS as u32);
/// The exponents of the least and the greatest number, with the significand's top bit set.
const MIN_EXPONENT: i32 = -16509;
const MAX_EXPONENT: i32 = 16320;

pub const NOT_A_FLOAT: Failure = Failure::fixed("ERR value is not a valid float");

/// `significand` times two to the power of `exponent`. Infinity has too great an exponent.
#[derive(Clone, Copy)]
pub struct Float {
    negative: bool,
    exponent: i32,
    /// Zero, or with its top bit set.
    significand: u64,
}

impl Float {
    const ZERO: Self = Self {
        negative: false,
        exponent: MIN_EXPONENT,
        significand: 0,
    };

    /// Reads what `strtold` does, but for NaN and numbers out of range.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text)
            .ok()
            .filter(|text| text.len() <= MAX_TEXT_BYTES)?;
        let negative = text.starts_with('-');
        let text = text
            .strip_prefix(['+', '-'])
            .unwrap_or(text)
            .to_ascii_lowercase();
        let (text, radix, marker) = match text.strip_prefix("0x") {
            None if text == "inf" || text == "infinity" => {
                return Some(Self {
                    negative,
                    exponent: MAX_EXPONENT + 1,
                    significand: 1 << 63,
                });
            }
            None => (&*text, 10, 'e'),
            Some(hex) => (hex, 16, 'p'),
        };
        let (digits, power) = text.split_once(marker).unwrap_or((text, "0"));
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let power = power.parse::<i64>().ok()?.clamp(-40_000, 40_000) as i32;
        whole.chars().chain(fraction.chars()).next()?;
        let mut number = Natural::default();
        for digit in whole.chars().chain(fraction.chars()) {
            number.multiply_add(radix.into(), digit.to_digit(radix)?.into());
        }
        if number.0.is_empty() {
            return Some(Self::ZERO);
        }
        let places = fraction.len() as i32;
        let (bits, exponent) = match radix {
            10 => number.leading_bits(power - places, power - places),
            _ => number.leading_bits(power - 4 * places, 0),
        };
        Some(Self::round(negative, bits, exponent))
            .filter(|float| (MIN_EXPONENT..=MAX_EXPONENT).contains(&float.exponent))
    }

    pub fn is_finite(self) -> bool {
        self.exponent <= MAX_EXPONENT
    }

    /// Writes the sum with `stored`, which is zero if missing, to `out`.
    pub fn add_to(self, stored: Option<Self>, out: &mut Vec<u8>) -> Result<(), Failure> {
        let stored = stored.unwrap_or(Self::ZERO);
        let sum = self.plus(stored);
        if ![self, stored, sum].into_iter().all(Self::is_finite) {
            return Err(Failure::fixed(
                "ERR increment would produce NaN or Infinity",
            ));
        }
        let digits = match sum.exponent {
            shift @ 0.. => whole_digits(sum.significand, shift.unsigned_abs()),
            shift => fraction_digits(sum.significand, shift.unsigned_abs()),
        };
        out.extend((sum.negative && digits != "0").then_some(b'-'));
        out.extend(digits.bytes());
        Ok(())
    }

    fn plus(self, other: Self) -> Self {
        let mut terms = [self, other];
        terms.sort_by_key(|term| (term.exponent, term.significand));
        let [small, large] = terms.map(|term| u128::from(term.significand) << 63);
        let shift = terms[1].exponent.abs_diff(terms[0].exponent).min(127);
        // Bits that are shifted out leave a trace in the last one, to break a tie.
        let small = small >> shift | u128::from(small.trailing_zeros() < shift);
        let alike = self.negative == other.negative;
        let bits = if alike { large + small } else { large - small };
        Self::round(terms[1].negative, bits, terms[1].exponent - 63)
    }

    /// The nearest to `bits` times two to the power of `exponent`. A tie goes to the even one.
    fn round(negative: bool, bits: u128, exponent: i32) -> Self {
        let Some(aligned) = bits.checked_shl(bits.leading_zeros()) else {
            return Self::ZERO;
        };
        let (high, low) = ((aligned >> 64) as u64, aligned as u64);
        let up = low > (1 << 63) - (high & 1);
        let (significand, carried) = high.overflowing_add(up.into());
        Self {
            negative,
            exponent: exponent + 64 - bits.leading_zeros() as i32 + i32::from(carried),
            significand: significand | 1 << 63,
        }
    }
}

/// A whole number of any size: the lowest word first, and no zero word last.
#[derive(Default)]
struct Natural(Vec<u64>);

impl Natural {
    fn multiply_add(&mut self, factor: u64, mut carry: u64) {
        for word in &mut self.0 {
            (*word, carry) = word.carrying_mul(factor, carry);
        }
        self.0.extend((carry > 0).then_some(carry));
    }

    /// Returns the remainder.
    fn divide(&mut self, divisor: u64) -> u64 {
        let (mut rest, divisor) = (0, u128::from(divisor));
        for word in self.0.iter_mut().rev() {
            let wide = rest << 64 | u128::from(*word);
            (*word, rest) = ((wide / divisor) as u64, wide % divisor);
        }
        self.0.pop_if(|word| *word == 0);
        rest as u64
    }

    /// This number times 2^`twos` times 5^`fives`, as over 100 bits and their power of two.
    /// The last bit is set if any that follow are. The number must not be zero.
    fn leading_bits(mut self, twos: i32, fives: i32) -> (u128, i32) {
        // One word for each division, and two more, so that three are left.
        let steps = fives.unsigned_abs().div_ceil(27);
        let padding = 2 + if fives < 0 { steps as usize } else { 0 };
        self.0.splice(..0, vec![0; padding]);
        let mut inexact = false;
        for step in 0..steps {
            let factor = 5u64.pow((fives.unsigned_abs() - 27 * step).min(27));
            match fives {
                0.. => self.multiply_add(factor, 0),
                _ => inexact |= self.divide(factor) != 0,
            }
        }
        let shift = self.0[self.0.len() - 1].leading_zeros();
        self.multiply_add(1 << shift, 0);
        let (rest, top) = self.0.split_at(self.0.len() - 2);
        inexact |= rest.iter().any(|&word| word != 0);
        let bits = u128::from(top[1]) << 64 | u128::from(top[0]) | u128::from(inexact);
        (
            bits,
            twos + 64 * (rest.len() as i32 - padding as i32) - shift as i32,
        )
    }
}

/// The digits of `significand << shift`.
fn whole_digits(significand: u64, shift: u32) -> String {
    let mut number = Natural(vec![0; shift as usize / 64]);
    number.0.push(significand);
    number.multiply_add(1 << (shift % 64), 0);
    let mut groups = Vec::new();
    while !number.0.is_empty() {
        groups.push(format!("{:0DECIMALS$}", number.divide(SCALE as u64)));
    }
    groups.reverse();
    groups.concat().trim_start_matches('0').to_owned()
}

/// The digits of `significand >> shift`, rounded half to even, without trailing zeros.
fn fraction_digits(significand: u64, shift: u32) -> String {
    // The product has 121 bits at most, so a longer shift gives zero as well.
    let (exact, shift) = (u128::from(significand) * SCALE, shift.min(127));
    let odd = (exact >> shift) & 1;
    let scaled = (exact + (1 << (shift - 1)) - 1 + odd) >> shift;
    let digits = format!("{}.{:0DECIMALS$}", scaled / SCALE, scaled % SCALE);
    digits
        .trim_end_matches('0')
        .trim_end_matches('.')
        .to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(stored: &str, increment: &str) -> Option<String> {
        let (stored, mut out) = (Float::parse(stored.as_bytes())?, Vec::new());
        let increment = Float::parse(increment.as_bytes())?;
        increment.add_to(Some(stored), &mut out).ok()?;
        String::from_utf8(out).ok()
    }

    #[test]
    fn sums_print_as_in_redis() {
        for (stored, increment, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "0.1", "10.6"),
            ("5.0e3", "2.0E2", "5200"),
            ("0x10", "1000.1", "1016.09999999999999998"),
            ("1", "-1", "0"),
            ("18446744073709551615", "0.5", "18446744073709551616"),
            ("-1e-30", "0", "0"),
            ("-.5", "+0.", "-0.5"),
            ("0", "0x1p100", "1267650600228229401496703205376"),
        ] {
            assert_eq!(sum(stored, increment).as_deref(), Some(expected));
        }
    }

    #[test]
    fn sums_of_odd_numbers_agree_with_f64_within_its_precision() {
        let magnitudes = "0 0.0e99 1 .1 7e-18 1e-300 9.99e17 18446744073709551616 3e40 1e300 inf";
        let signed = |text| [format!("+{text}"), format!("-{text}")];
        let numbers: Vec<_> = magnitudes.split(' ').flat_map(signed).collect();
        let double = |text: &str| text.parse::<f64>().unwrap();
        for (a, b) in numbers
            .iter()
            .flat_map(|a| numbers.iter().map(move |b| (a, b)))
        {
            let expected = double(a) + double(b);
            let slack = (double(a).abs() + double(b).abs()) * 1e-15 + 1e-17;
            match sum(a, b) {
                Some(text) => assert!((double(&text) - expected).abs() <= slack, "{a} {b}"),
                None => assert!(!expected.is_finite(), "{a} {b}"),
            }
        }
    }

    #[test]
    fn what_is_no_finite_number_is_refused() {
        for text in [
            "", " 1", "1 ", ".", "e1", "1e", "0x", "--1", "nan", "inf", "1e5000", "1e-5000",
        ] {
            assert_eq!(sum("1", text), None, "{text}");
        }
    }
}
