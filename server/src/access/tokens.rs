//! The token file.
//!
//! Only digests of tokens are kept and compared, so the time that a check takes says nothing about
//! how much of a guess was right. No message quotes a line, since any part of one may be a token.

use std::{collections::HashMap, path::Path};

use anyhow::{Context, bail, ensure};
use ring::digest::{SHA256, digest};

use super::{
    Role,
    reload::{Reloading, Source},
};

const MAX_TOKEN_BYTES: usize = 4096;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Digest([u8; 32]);

impl Digest {
    pub fn of(token: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes.copy_from_slice(digest(&SHA256, token).as_ref());
        Self(bytes)
    }
}

pub struct Tokens(HashMap<Digest, Role>);

impl Tokens {
    pub fn load(path: &Path) -> anyhow::Result<Reloading<Self>> {
        Reloading::start("the tokens", &[path], |sources| Self::parse(&sources[0]))
    }

    pub fn role(&self, token: &Digest) -> Option<Role> {
        self.0.get(token).copied()
    }

    fn parse(source: &Source) -> anyhow::Result<Self> {
        let mut tokens = Self(HashMap::new());
        let path = source.path.display();
        for (number, words) in entries(&source.text()) {
            tokens
                .add(&words)
                .with_context(|| format!("{path}, line {number}"))?;
        }
        if tokens.0.is_empty() {
            tracing::warn!("{path} holds no token, so no one is let in");
        }
        Ok(tokens)
    }

    fn add(&mut self, words: &[&str]) -> anyhow::Result<()> {
        let [token, role] = words else {
            bail!(
                "expected a token, a space, and read, write or admin; or a line that starts with #"
            );
        };
        let role = [Role::Read, Role::Write, Role::Admin]
            .into_iter()
            .find(|known| role.eq_ignore_ascii_case(known.name()))
            .context("the second word must be read, write or admin")?;
        validate(token)?;
        let earlier = self.0.insert(Digest::of(token.as_bytes()), role);
        ensure!(
            earlier.is_none_or(|earlier| earlier == role),
            "an earlier line gives the same token another role; remove one of them"
        );
        Ok(())
    }
}

/// The token in a file that holds one, alone or as a line of a token file.
pub fn sole_token(source: &Source) -> anyhow::Result<String> {
    let (text, path) = (source.text(), source.path.display());
    let entries: Vec<_> = entries(&text).collect();
    let [(number, words)] = &entries[..] else {
        bail!("{path} must hold exactly one token");
    };
    let token = match words[..] {
        [token] => validate(token).map(|()| token),
        _ => Tokens(HashMap::new()).add(words).map(|()| words[0]),
    };
    Ok(token
        .with_context(|| format!("{path}, line {number}"))?
        .to_owned())
}

/// The numbers and words of the lines that are neither blank nor comments.
fn entries(text: &str) -> impl Iterator<Item = (usize, Vec<&str>)> {
    let lines = text.lines().map(|line| line.split_whitespace().collect());
    (1..).zip(lines).filter(|(_, words): &(_, Vec<&str>)| {
        words.first().is_some_and(|first| !first.starts_with('#'))
    })
}

fn validate(token: &str) -> anyhow::Result<()> {
    ensure!(
        token.bytes().all(|byte| byte.is_ascii_graphic()),
        "a token may hold only visible ASCII characters, since it travels in a header"
    );
    ensure!(
        !token.starts_with(['"', '\'']) && !token.ends_with([',', ';']),
        "write the token without quotes, and with only a space after it"
    );
    ensure!(
        token.len() <= MAX_TOKEN_BYTES,
        "a token may have at most {MAX_TOKEN_BYTES} characters"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(bytes: impl Into<Vec<u8>>) -> Source {
        let (path, bytes) = ("tokens".into(), bytes.into());
        Source { path, bytes }
    }

    #[test]
    fn every_way_to_save_the_file_gives_the_same_tokens() {
        let text = "# Zoë's\nalpha read\n\n  beta\tADMIN  \n";
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(bytes).collect()
        };
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        for bytes in [
            text.into(),
            text.replace('\n', "\r").into(),
            text.replace(' ', "\u{a0}").into(),
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            utf16(text, u16::to_be_bytes),
            encoding_rs::WINDOWS_1252.encode(text).0.into_owned(),
        ] {
            let tokens = Tokens::parse(&source(bytes)).unwrap();
            assert_eq!(tokens.0.len(), 2);
            assert_eq!(tokens.role(&Digest::of(b"alpha")), Some(Role::Read));
            assert_eq!(tokens.role(&Digest::of(b"beta")), Some(Role::Admin));
        }
    }

    #[test]
    fn a_line_that_is_not_understood_is_named_but_never_quoted() {
        for line in [
            "s3cret",
            "s3cret root",
            "read s3cret",
            "s3cret read # Ann",
            "s3cret;read",
            "s3cret, read",
            "\"s3cret\" read",
            "s3creté read",
            "s3cret-twice admin",
        ] {
            let parsed = Tokens::parse(&source(format!("s3cret-twice read\n{line}\n")));
            let message = format!("{:#}", parsed.err().expect(line));
            assert!(message.starts_with("tokens, line 2: "), "{message}");
            assert!(!message.contains("s3cret"), "{message}");
        }
    }

    #[test]
    fn a_peer_token_stands_alone_or_with_its_role() {
        assert_eq!(sole_token(&source("# ours\r\nabc\r\n")).unwrap(), "abc");
        assert_eq!(sole_token(&source("abc admin")).unwrap(), "abc");
        assert!(sole_token(&source("")).is_err());
        assert!(sole_token(&source("abc admin\ndef read")).is_err());
    }
}
