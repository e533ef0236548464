//! Appends frames to a buffer.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    pub fn null(self) -> &'static [u8] {
        self.pick(b"$-1\r\n", b"_\r\n")
    }

    pub fn null_array(self) -> &'static [u8] {
        self.pick(b"*-1\r\n", b"_\r\n")
    }

    /// Opens a map: in RESP2, a flat array.
    pub fn put_map(self, out: &mut Vec<u8>, pairs: usize) {
        put_header(out, self.pick(b'*', b'%'), self.pick(pairs * 2, pairs));
    }

    /// Opens a pub/sub message: in RESP2, an array.
    pub fn put_push(self, out: &mut Vec<u8>, elements: usize) {
        put_header(out, self.pick(b'*', b'>'), elements);
    }

    /// Text for people to read, as `INFO` returns it.
    pub fn put_text(self, out: &mut Vec<u8>, text: &[u8]) {
        let format: &[u8] = self.pick(b"", b"txt:");
        put_header(out, self.pick(b'$', b'='), format.len() + text.len());
        out.extend_from_slice(format);
        out.extend_from_slice(text);
        out.extend_from_slice(b"\r\n");
    }

    pub fn pick<T>(self, resp2: T, resp3: T) -> T {
        match self {
            Self::Resp2 => resp2,
            Self::Resp3 => resp3,
        }
    }
}

pub fn put_header(out: &mut Vec<u8>, kind: u8, number: impl itoa::Integer) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

pub fn put_array(out: &mut Vec<u8>, elements: usize) {
    put_header(out, b'*', elements);
}

pub fn put_integer(out: &mut Vec<u8>, value: impl itoa::Integer) {
    put_header(out, b':', value);
}

pub fn put_bulk(out: &mut Vec<u8>, value: impl AsRef<[u8]>) {
    let value = value.as_ref();
    put_header(out, b'$', value.len());
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

pub fn put_status(out: &mut Vec<u8>, text: &str) {
    put_line(out, b'+', text);
}

/// `text` starts with the error's code, as in `ERR syntax error`.
pub fn put_error(out: &mut Vec<u8>, text: &str) {
    put_line(out, b'-', text);
}

/// Line breaks become spaces, so that quoted input cannot forge a second frame.
fn put_line(out: &mut Vec<u8>, kind: u8, text: &str) {
    out.push(kind);
    out.extend(text.bytes().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}

pub fn put_command(out: &mut Vec<u8>, arguments: &[impl AsRef<[u8]>]) {
    put_array(out, arguments.len());
    for argument in arguments {
        put_bulk(out, argument);
    }
}

pub fn command(arguments: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut out = Vec::new();
    put_command(&mut out, arguments);
    out
}

pub fn error(text: &str) -> Vec<u8> {
    let mut out = Vec::new();
    put_error(&mut out, text);
    out
}

pub fn integer(value: impl itoa::Integer) -> Vec<u8> {
    let mut out = Vec::new();
    put_integer(&mut out, value);
    out
}

pub fn bulk(value: impl AsRef<[u8]>) -> Vec<u8> {
    let mut out = Vec::new();
    put_bulk(&mut out, value);
    out
}

/// An array of frames that are already encoded.
pub fn array(frames: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut out = Vec::new();
    put_array(&mut out, frames.len());
    for frame in frames {
        out.extend_from_slice(frame.as_ref());
    }
    out
}

pub const OK: &[u8] = b"+OK\r\n";
pub const QUEUED: &[u8] = b"+QUEUED\r\n";
