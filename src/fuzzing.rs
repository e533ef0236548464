//! What `fuzz/` runs: each parser that we wrote, with the properties that it must keep.

use std::net::Ipv4Addr;

use crate::cluster::View;
use crate::command::Keys;
use crate::resp::{self, FrameReader, Info, Progress, ReplyScanner};
use crate::resp::{Request, RequestLimits, RequestScanner, Scanned};
use crate::sentinel::Hello;

const LIMITS: RequestLimits = RequestLimits { arguments: 1 << 20, argument_size: 1 << 29 };

/// A reply ends in the same place however it arrives, and can then be looked into.
pub fn replies(input: &[u8]) {
    let whole = ReplyScanner::default().scan(input);
    let (mut scanner, mut accepted) = (ReplyScanner::default(), 0);
    let dripped = (0..=input.len()).find_map(|cut| match scanner.scan(&input[accepted..cut]) {
        Ok(Progress::Partial(length)) => {
            accepted += length;
            None
        }
        Ok(Progress::Complete(length)) => Some(Ok(Progress::Complete(accepted + length))),
        Err(error) => Some(Err(error)),
    });
    assert_eq!(whole, dripped.unwrap_or(Ok(Progress::Partial(accepted))));
    if let Ok(Progress::Complete(length)) = whole {
        let frame = &input[..length];
        let _ = (resp::string_of(frame), resp::integer_of(frame), resp::line_of(frame));
        assert!(resp::with_field(frame, "id", b"").len() <= length);
    }
    let _ = FrameReader::default().next(&mut input.into());
}

/// A request is judged the same however it arrives, and what passes is in canonical form.
pub fn requests(input: &[u8]) {
    let whole = RequestScanner::default().scan(input, LIMITS);
    let mut scanner = RequestScanner::default();
    let mut dripped = (0..=input.len()).map(|cut| scanner.scan(&input[..cut], LIMITS));
    assert_eq!(
        whole,
        dripped.find(|it| *it != Ok(Scanned::Incomplete)).unwrap_or(Ok(Scanned::Incomplete))
    );
    let request = match &whole {
        Ok(Scanned::Request(length)) => Request::new(&input[..*length]),
        Ok(Scanned::Inline(_, bytes)) => Request::new(bytes),
        _ => return,
    };
    assert_eq!(resp::command(&request.arguments().collect::<Vec<_>>()), request.bytes());
    let range = Keys::Range { first: 1, last: -2, step: 2, partial: false };
    for keys in [range, Keys::Counted { at: 2 }, Keys::Streams] {
        assert_eq!(keys.stepped(request).count(), keys.positions(request).1);
    }
}

/// Words come back the same after being quoted and split again.
pub fn inline(line: &[u8]) {
    let Some(words) = resp::split_words(line) else { return };
    let escape =
        |word: &Vec<u8>| word.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>();
    let quoted: Vec<String> = words.iter().map(|word| format!("\"{}\"", escape(word))).collect();
    assert_eq!(resp::split_words(quoted.join(" ").as_bytes()), Some(words));
}

pub fn info(text: &[u8]) {
    let _ = Info::parse(text);
}

/// A hello that we accept means the same after we have written it out.
pub fn hello(message: &[u8]) {
    if let Some(hello) = Hello::parse(message) {
        assert_eq!(Hello::parse(hello.to_string().as_bytes()), Some(hello));
    }
}

pub fn cluster_nodes(text: &[u8]) {
    let _ = View::parse(text, Ipv4Addr::LOCALHOST.into());
}

#[test]
fn every_target_takes_every_part_of_every_seed() {
    let seeds = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/seeds")).unwrap();
    let seeds: Vec<_> = seeds.map(|entry| std::fs::read(entry.unwrap().path()).unwrap()).collect();
    assert!(seeds.iter().any(|seed| Hello::parse(seed).is_some()));
    for seed in &seeds {
        for part in (0..seed.len()).flat_map(|cut| [&seed[..cut], &seed[cut..]]) {
            [replies, requests, inline, info, hello, cluster_nodes]
                .iter()
                .for_each(|run| run(part));
        }
    }
}
