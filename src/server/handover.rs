//! Passes listening sockets from an old process to a new one, so that no connection is refused or
//! lost from an accept queue.
//!
//! Beside each port a process keeps a *door*: a Unix socket in the abstract namespace, named after
//! the port. A successor that finds the port taken knocks there and sends one request per line.
//! Each is answered with `+` or `-`. Each end talks only to its own user and to root.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use crate::net::ListenAddress;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const LONGEST_REQUEST: u64 = 1024;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// Answered with the port's socket and its door. Without `take_over`, only by a process that
    /// is stopping anyway.
    Port { address: String, take_over: bool },
    /// Whether clients of this group are being served.
    Serves { group: String },
    /// Stop voting, and release the state file.
    Retire,
    /// The successor is serving: drain and exit.
    Drain,
}

pub struct Answer {
    pub is_yes: bool,
    pub descriptors: Vec<OwnedFd>,
}

fn door_name(address: &ListenAddress) -> String {
    format!("\0sentinel-proxy/{}", sha1_smol::Sha1::from(address.to_string()).digest())
}

pub fn open_door(address: &ListenAddress) -> io::Result<UnixListener> {
    UnixListener::bind(door_name(address))
}

/// One end of a connection through a door.
pub struct Channel(BufReader<UnixStream>);

impl Channel {
    pub async fn knock(address: &ListenAddress) -> io::Result<Self> {
        Self::new(UnixStream::connect(door_name(address)).await?)
    }

    pub fn new(stream: UnixStream) -> io::Result<Self> {
        let (theirs, ours) = (stream.peer_cred()?.uid(), rustix::process::geteuid().as_raw());
        if theirs != ours && theirs != 0 {
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, "it runs as another user"));
        }
        Ok(Self(BufReader::new(stream)))
    }

    pub async fn ask(&mut self, request: &Request) -> io::Result<Answer> {
        self.0.write_all((serde_json::to_string(request)? + "\n").as_bytes()).await?;
        let stream = self.0.get_ref();
        let answer = stream.async_io(Interest::READABLE, || receive(stream.as_fd()));
        timeout(ANSWER_TIMEOUT, answer).await?
    }

    /// `None` once the successor has gone.
    pub async fn next_request(&mut self) -> Option<Request> {
        let mut line = String::new();
        (&mut self.0).take(LONGEST_REQUEST).read_line(&mut line).await.ok()?;
        serde_json::from_str(&line).ok()
    }

    pub fn answer(&self, is_yes: bool, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !descriptors.is_empty() {
            control.push(SendAncillaryMessage::ScmRights(descriptors));
        }
        let verdict = IoSlice::new(if is_yes { b"+" } else { b"-" });
        sendmsg(self.0.get_ref(), &[verdict], &mut control, SendFlags::empty())?;
        Ok(())
    }
}

fn receive(socket: BorrowedFd<'_>) -> io::Result<Answer> {
    let mut verdict = [0];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(2))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    // A hook that inherited a listening socket would keep its port open after we exit.
    let received = recvmsg(
        socket,
        &mut [IoSliceMut::new(&mut verdict)],
        &mut control,
        RecvFlags::CMSG_CLOEXEC,
    );
    if received?.bytes == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let descriptors = control.drain().filter_map(|message| match message {
        RecvAncillaryMessage::ScmRights(descriptors) => Some(descriptors),
        _ => None,
    });
    Ok(Answer { is_yes: verdict == *b"+", descriptors: descriptors.flatten().collect() })
}
