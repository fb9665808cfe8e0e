//! A Redis client that shows replies as text, for tests to compare.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use crate::fixture::{PATIENCE, Server};

/// Starts a server that speaks the Redis protocol too.
pub fn start(flags: &[&str]) -> Server {
    Server::start(&[&["--resp-listen", "127.0.0.1:0"], flags].concat())
}

/// The frame of a command.
pub fn frame(words: &[&str]) -> String {
    let bulks = words
        .iter()
        .map(|word| format!("${}\r\n{word}\r\n", word.len()));
    format!("*{}\r\n{}", words.len(), bulks.collect::<String>())
}

pub struct Redis(BufReader<TcpStream>);

impl Redis {
    pub fn connect(server: &Server) -> Self {
        let socket = TcpStream::connect(server.address("resp")).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_write_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(socket))
    }

    pub fn socket(&mut self) -> &mut TcpStream {
        self.0.get_mut()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket().write_all(bytes.as_ref()).unwrap();
    }

    /// Sends the words of `command`, and reads one reply.
    pub fn ask(&mut self, command: &str) -> String {
        self.send(frame(&command.split(' ').collect::<Vec<_>>()));
        self.reply()
    }

    /// A string as it is, null as `nil`, a list in brackets, and all else as on the wire.
    pub fn reply(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        let line = line.strip_suffix("\r\n").expect("the server hung up");
        match line.split_at(1) {
            ("_", _) | ("$" | "*", "-1") => "nil".to_owned(),
            ("$" | "=", len) => {
                let mut bytes = vec![0; len.parse::<usize>().unwrap() + 2];
                self.0.read_exact(&mut bytes).unwrap();
                String::from_utf8_lossy(&bytes[..bytes.len() - 2]).into_owned()
            }
            (kind @ ("*" | ">" | "~" | "%"), len) => {
                let len = len.parse::<usize>().unwrap() * if kind == "%" { 2 } else { 1 };
                let items: Vec<_> = (0..len).map(|_| self.reply()).collect();
                format!("[{}]", items.join(" "))
            }
            _ => line.to_owned(),
        }
    }

    /// Checks each `command => reply` line. A reply that ends in `…` is only its start.
    #[track_caller]
    pub fn expect(&mut self, script: &str) {
        for line in script.trim().lines() {
            let (command, expected) = line.trim().split_once(" => ").unwrap();
            let reply = self.ask(command);
            match expected.strip_suffix('…') {
                Some(start) => assert!(reply.starts_with(start), "{command}: {reply}"),
                None => assert_eq!(reply, expected, "{command}"),
            }
        }
    }

    /// One number of INFO.
    pub fn info(&mut self, name: &str) -> usize {
        let (info, prefix) = (self.ask("INFO"), format!("{name}:"));
        let value = info.lines().find_map(|line| line.strip_prefix(&prefix));
        value.unwrap().parse().unwrap()
    }

    /// All that arrives until the server hangs up.
    pub fn last_words(&mut self) -> String {
        let mut text = String::new();
        self.0.read_to_string(&mut text).unwrap();
        text
    }
}
