//! Durations and sizes as people type them.

use std::time::Duration;

use super::Problem;

/// Far above any useful setting, and far below what would overflow a deadline.
pub const LONGEST: Duration = Duration::from_secs(30 * 24 * 3600);

const BINARY_UNITS: [(&str, usize); 3] = [("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];

pub fn parse_duration(text: &str) -> Result<Duration, Problem> {
    let text = text.trim();
    if text != "0" && text.parse::<f64>().is_ok() {
        let fix = format!("write \"{text}s\" for seconds or \"{text}ms\" for milliseconds");
        return Err(Problem::new(format!("{text} has no unit"), fix));
    }
    // In upper case, `M` would be months.
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(Problem::new(format!("{text:?} is too long"), "write 30 days or less")),
        Err(_) => Err(Problem::new(
            format!("{text:?} is not a duration"),
            "write a number and a unit, such as \"500ms\", \"1.5s\" or \"2m\"",
        )),
    }
}

pub fn format_duration(duration: Duration) -> String {
    match (duration.subsec_nanos(), duration.subsec_nanos() % 1_000_000) {
        (0, _) => format!("{}s", duration.as_secs()),
        (_, 0) => format!("{}ms", duration.as_millis()),
        _ => format!("{}us", duration.as_micros()),
    }
}

/// Units mean what they do in `redis.conf`: `1k` is 1000 bytes, and `1kb` is 1024.
pub fn parse_size(text: &str) -> Result<usize, Problem> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let invalid = || {
        let fix = "write a number and a unit, such as \"64KiB\", \"512MiB\" or \"1gb\"";
        Problem::new(format!("{text:?} is not a size"), fix)
    };
    let number: f64 = number.trim().replace('_', "").parse().map_err(|_| invalid())?;
    let unit: u32 = match unit.to_lowercase().as_str() {
        "" if number != 0.0 => {
            let fix = format!("write \"{text}B\" for bytes or \"{text}MiB\" for mebibytes");
            return Err(Problem::new(format!("{text} has no unit"), fix));
        }
        "" | "b" | "byte" | "bytes" => 1,
        "k" => 1_000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        "kb" | "ki" | "kib" => 1 << 10,
        "mb" | "mi" | "mib" => 1 << 20,
        "gb" | "gi" | "gib" => 1 << 30,
        _ => return Err(invalid()),
    };
    let bytes = number * f64::from(unit);
    if (0.0..1e15).contains(&bytes) { Ok(bytes as usize) } else { Err(invalid()) }
}

pub fn format_size(bytes: usize) -> String {
    match BINARY_UNITS.iter().find(|(_, unit)| bytes > 0 && bytes.is_multiple_of(*unit)) {
        Some((name, unit)) => format!("{}{name}", bytes / unit),
        None => format!("{bytes}B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        let spellings = [
            ("0", 0),
            ("250ms", 250),
            ("1.5s", 1500),
            (" 5 S ", 5000),
            ("5 seconds", 5000),
            ("1m 30s", 90_000),
            ("2M", 120_000),
        ];
        for (text, millis) in spellings {
            let duration = Duration::from_millis(millis);
            assert_eq!(parse_duration(text), Ok(duration), "{text}");
            assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
        for text in ["", "5", "1.5", "-1s", "1,5s", "soon", "100years"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes() {
        let spellings = [("0", 0), ("10 B", 10), ("1k", 1000), ("1KB", 1024), ("1.5 GiB", 3 << 29)];
        for (text, bytes) in spellings {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
            assert_eq!(parse_size(&format_size(bytes)), Ok(bytes));
        }
        for text in ["", "512", "-1mb", "1,024kb", "mb", "3 bits"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
