//! Glob patterns, for channels and names.

/// Redis's patterns: `*`, `?`, `[a-z]`, `[^a]` and `\`. Only the last `*` is ever retried, so
/// no pattern takes long.
pub fn matches_glob(pattern: &str, text: &str) -> bool {
    let (mut pattern, mut text) = (pattern.as_bytes(), text.as_bytes());
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            (pattern, retry) = (rest, Some((rest, text)));
        } else if text.is_empty() {
            return pattern.is_empty();
        } else if let Some(rest) = take_match(pattern, text[0]) {
            (pattern, text) = (rest, &text[1..]);
        } else if let Some((after_star, [_, later @ ..])) = retry {
            (pattern, text, retry) = (after_star, later, Some((after_star, later)));
        } else {
            return false;
        }
    }
}

/// The rest of `pattern`, if its first element matches `byte`.
fn take_match(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [b'?', rest @ ..] => Some(rest),
        [b'[', class @ ..] => {
            let (mut class, is_negated) =
                class.strip_prefix(b"^").map_or((class, false), |rest| (rest, true));
            let mut is_listed = false;
            loop {
                let (low, high);
                (low, high, class) = match class {
                    [] => return None,
                    [b']', rest @ ..] => return (is_listed != is_negated).then_some(rest),
                    [b'\\', only, rest @ ..] => (only, only, rest),
                    [low, b'-', high, rest @ ..] if *high != b']' => (low, high, rest),
                    [only, rest @ ..] => (only, only, rest),
                };
                is_listed |= (*low..=*high).contains(&byte);
            }
        }
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
        [] => None,
    }
}

#[cfg(test)]
mod tests {
    use super::matches_glob;

    #[test]
    fn patterns_match_as_in_redis() {
        for pattern in
            ["*", "+s*", "*-master", "?switch*r*", "[+-]switch-[a-m]aster", "[^-]*", "\\+s**"]
        {
            assert!(matches_glob(pattern, "+switch-master"), "{pattern}");
        }
        for pattern in ["", "+s", "*-maste", "[^+]*", "\\*", "[+", "+switch-master?"] {
            assert!(!matches_glob(pattern, "+switch-master"), "{pattern}");
        }
    }
}
