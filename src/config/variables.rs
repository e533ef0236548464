//! `${NAME}` and `${NAME:-default}`, from the environment.

use super::Problem;

/// As in a shell, the default stands in for an empty value too. `$${` is a literal `${`.
pub fn expand(text: &str) -> Result<String, Problem> {
    expand_with(text, |name| std::env::var(name).ok())
}

/// Leaves a URL's user and password as they are written.
pub fn expand_address(text: &str) -> Result<String, Problem> {
    let (login, address) = text.split_at(text.rfind('@').map_or(0, |at| at + 1));
    Ok(login.to_owned() + &expand(address)?)
}

/// The addresses that one item of a list stands for: a variable may hold several, or none.
pub fn expand_addresses(item: &str) -> Result<Vec<String>, Problem> {
    let expanded = expand_address(item)?;
    if expanded == item || item.contains('@') {
        return Ok(vec![expanded]);
    }
    let addresses = expanded.split(',').filter(|address| !address.trim().is_empty());
    Ok(addresses.map(str::to_owned).collect())
}

/// Splits at commas, other than those in a default.
pub fn split_list(text: &str) -> Vec<&str> {
    let (mut items, mut start) = (Vec::new(), 0);
    for (comma, _) in text.match_indices(',') {
        let item = &text[start..comma];
        let is_in_default = item.rfind("${") > item.rfind(['}', '@']);
        if !is_in_default {
            items.push(item);
            start = comma + 1;
        }
    }
    items.push(&text[start..]);
    items
}

fn expand_with(text: &str, lookup: impl Fn(&str) -> Option<String>) -> Result<String, Problem> {
    let (mut expanded, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("${") {
        expanded += before;
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let malformed = || {
            Problem::new(
                "a ${ starts no variable",
                "write ${NAME} or ${NAME:-default}, or $${ for ${",
            )
        };
        let (inside, after) = after.split_once('}').ok_or_else(malformed)?;
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(n, d)| (n, Some(d)));
        if name.is_empty() || !name.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'_') {
            return Err(malformed());
        }
        let value = lookup(name).filter(|value| !value.is_empty()).or(default.map(str::to_owned));
        expanded += &value.ok_or_else(|| {
            let fix = format!("export it, or write ${{{name}:-default}}");
            Problem::new(format!("the variable {name} is not set, or is empty"), fix)
        })?;
        rest = after;
    }
    Ok(expanded + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_are_replaced_once() {
        let lookup = |name: &str| match name {
            "HOST" => Some("db".to_owned()),
            "EMPTY" => Some(String::new()),
            "NESTED" => Some("${HOST}".to_owned()),
            _ => None,
        };
        let cases = [
            ("${HOST}:${PORT:-6379}", "db:6379"),
            ("${HOST:-other}${EMPTY:-!}${ABSENT:-}", "db!"),
            ("$HOST $${HOST} $", "$HOST ${HOST} $"),
            ("${NESTED}", "${HOST}"),
        ];
        for (text, expected) in cases {
            assert_eq!(expand_with(text, lookup).unwrap(), expected);
        }
        for text in ["${ABSENT}", "${EMPTY}", "${HOST", "${}", "${HOST:6379}"] {
            assert!(expand_with(text, lookup).is_err(), "{text}");
        }
        assert_eq!(split_list("a,${B:-b,c},d"), ["a", "${B:-b,c}", "d"]);
    }
}
