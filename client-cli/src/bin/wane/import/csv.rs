//! Reads CSV as spreadsheets and people write it.
//!
//! The splitter is our own because a cache's values must stay exact: it has to know which cells
//! were quoted, to trim only the others, and to refuse a quote that never closes.

use std::io::Read;

use super::lines::{Line, Lines, MAX_RECORD_BYTES};
use super::record::{Contents, Lifetime, Record, Remarks, Sink, at_line, plain_name, quoted};
use crate::moment::Conventions;
use crate::problem::{Problem, Result};

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// How many lines of titles and notes may stand above the header.
const MAX_PREAMBLE_LINES: usize = 100;

struct Cell {
    text: String,
    quoted: bool,
}

impl Cell {
    fn is_blank(&self) -> bool {
        self.text.trim().is_empty()
    }
}

struct Header {
    separator: char,
    names: Vec<String>,
    key: usize,
    value: usize,
}

pub fn read(
    first: Line,
    mut lines: Lines<impl Read>,
    conventions: &Conventions,
    keep_spaces: bool,
    sink: Sink,
) -> Result<Remarks> {
    let mut remarks = Remarks::default();
    let header = Header::find(first, &mut lines, &mut remarks)?;
    let lifetimes = header.names.iter().enumerate();
    let lifetimes =
        Vec::from_iter(lifetimes.filter_map(|(n, name)| Some((Lifetime::named(name)?, n))));
    let mut trimmed = false;
    while let Some(line) = lines.next()? {
        let number = line.number;
        let cells = split(line, header.separator, || lines.next())?;
        let is_fence = matches!(&cells[..], [only] if only.text.trim() == "```");
        if is_fence || cells.iter().all(Cell::is_blank) {
            continue;
        }
        header.check(&cells).map_err(|why| at_line(number, why))?;
        let mut exact = |cell: &Cell| {
            let text = match cell.quoted || keep_spaces {
                true => &cell.text,
                false => cell.text.trim_matches([' ', '\t']),
            };
            trimmed |= text.len() < cell.text.len();
            text.as_bytes().to_vec()
        };
        let given = lifetimes
            .iter()
            .filter_map(|&(kind, n)| Some((kind, &cells.get(n)?.text)));
        sink(Record {
            key: exact(&cells[header.key]),
            contents: Contents::String(exact(&cells[header.value])),
            deadline: Lifetime::deadline(given, conventions).map_err(|why| at_line(number, why))?,
        })?;
    }
    if trimmed {
        remarks.note("spaces around keys or values were dropped; --keep-spaces keeps them");
    }
    Ok(remarks)
}

impl Header {
    fn find(first: Line, lines: &mut Lines<impl Read>, remarks: &mut Remarks) -> Result<Self> {
        let missing = format!(
            "expected JSON Lines, or CSV with a header that names the columns key and value, \
             but line {} is {}",
            first.number,
            quoted(&first.text)
        );
        let mut next = Some(first);
        for _ in 0..MAX_PREAMBLE_LINES {
            let Some(line) = next else { break };
            for separator in SEPARATORS {
                let alone = Line {
                    text: line.text.clone(),
                    ..line
                };
                let cells = split(alone, separator, || Ok(None)).unwrap_or_default();
                if let Some(header) = Self::of(&cells, separator) {
                    header
                        .review(&cells, remarks)
                        .map_err(|why| at_line(line.number, why))?;
                    return Ok(header);
                }
            }
            next = lines.next()?;
        }
        Err(Problem::Usage(missing))
    }

    fn of(cells: &[Cell], separator: char) -> Option<Self> {
        let names = Vec::from_iter(cells.iter().map(|cell| plain_name(&cell.text)));
        Some(Self {
            separator,
            key: names.iter().position(|name| name == "key")?,
            value: names.iter().position(|name| name == "value")?,
            names,
        })
    }

    fn review(&self, cells: &[Cell], remarks: &mut Remarks) -> Result<(), String> {
        for (n, (name, cell)) in self.names.iter().zip(cells).enumerate() {
            let shown = quoted(cell.text.trim());
            if name == "key" || name == "value" || Lifetime::named(name).is_some() {
                if self.names[..n].contains(name) {
                    return Err(format!("the column {shown} comes twice"));
                }
            } else if !name.is_empty() {
                remarks.ignore("column", cell.text.trim())?;
            }
        }
        Ok(())
    }

    fn check(&self, cells: &[Cell]) -> Result<(), String> {
        let separator = self.separator;
        // A column without a name before the last named one is a data frame's index.
        let width = self
            .names
            .iter()
            .rposition(|name| !name.is_empty())
            .map_or(0, |n| n + 1);
        if cells.iter().skip(width).any(|cell| !cell.is_blank()) {
            Err(format!(
                "it has more cells than the header; put a value that holds {separator:?} in quotes"
            ))
        } else if cells.len() <= self.key.max(self.value) {
            Err(format!(
                "expected a key and a value with {separator:?} between them"
            ))
        } else if cells[self.key].is_blank() {
            Err("the key is empty".into())
        } else {
            Ok(())
        }
    }
}

/// Splits a row, which goes on over further lines while a quote is open.
fn split(
    mut line: Line,
    separator: char,
    mut next_line: impl FnMut() -> Result<Option<Line>>,
) -> Result<Vec<Cell>> {
    let is_space = |c: char| c != separator && matches!(c, ' ' | '\t');
    let mut cells = Vec::new();
    let mut at = 0;
    loop {
        let rest = &line.text[at..];
        let cell = match rest.trim_start_matches(is_space).strip_prefix('"') {
            Some(inside) => {
                at = line.text.len() - inside.len();
                let text = unquote(&mut line, &mut at, &mut next_line)?;
                at = line.text.len() - line.text[at..].trim_start_matches(is_space).len();
                Cell { text, quoted: true }
            }
            None => {
                let text = rest.split(separator).next().unwrap_or_default().to_owned();
                at += text.len();
                Cell {
                    text,
                    quoted: false,
                }
            }
        };
        cells.push(cell);
        match line.text[at..].chars().next() {
            None => return Ok(cells),
            Some(c) if c == separator => at += c.len_utf8(),
            Some(_) => {
                return Err(at_line(
                    line.number,
                    "text follows a closing quote; inside quotes, write \" as \"\"",
                ));
            }
        }
    }
}

/// Reads from just after an opening quote to just after its closing one.
fn unquote(
    line: &mut Line,
    at: &mut usize,
    next_line: &mut impl FnMut() -> Result<Option<Line>>,
) -> Result<String> {
    let opened = line.number;
    let mut text = String::new();
    loop {
        match line.text[*at..].split_once('"') {
            Some((inside, after)) => {
                text += inside;
                *at += inside.len() + 1;
                if !after.starts_with('"') {
                    return Ok(text);
                }
                text.push('"');
                *at += 1;
            }
            None => {
                text.extend([&line.text[*at..], line.ending]);
                let next = next_line()?.filter(|_| text.len() < MAX_RECORD_BYTES);
                *line =
                    next.ok_or_else(|| at_line(opened, "a quote opens here and never closes"))?;
                *at = 0;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    fn pairs(text: &str) -> Result<Vec<(String, String)>, String> {
        let mut lines = Lines::new(text.as_bytes(), None).unwrap();
        let first = lines.next().unwrap().unwrap();
        let mut pairs = Vec::new();
        let mut sink = |record: Record| {
            let Contents::String(value) = record.contents else {
                panic!("CSV holds only strings");
            };
            pairs.push((
                String::from_utf8(record.key).unwrap(),
                String::from_utf8(value).unwrap(),
            ));
            Ok(())
        };
        match read(first, lines, &Conventions::default(), false, &mut sink) {
            Ok(_) => Ok(pairs),
            Err(problem) => Err(format!("{problem:?}")),
        }
    }

    #[test]
    fn untidy_files_read_like_the_clean_one() {
        let clean = [
            ("a".to_owned(), "x, y".to_owned()),
            ("b".into(), "2".into()),
        ];
        for text in [
            "key,value\na,\"x, y\"\nb,2\n",
            "Key ;VALUE\r\na;x, y\r\n;\r\n\r\nb;2",
            "Tim's \"export\n\nsep=\t\nvalue\tkey\tnote\nx, y\ta\thi\n2\tb\n",
            "key, value,\na, \"x, y\" ,\n  \nb, 2,\n",
            "```csv\nkey,value\na,\"x, y\"\nb,2\n```\n",
            ",key,value\n0,a,\"x, y\"\n1,b,2\n",
        ] {
            assert_eq!(pairs(text).unwrap(), clean, "{text}");
        }
    }

    #[test]
    fn doubtful_rows_are_refused_with_their_line_and_cause() {
        for (text, expected) in [
            ("key,value\na,x, y\n", "line 2: it has more cells"),
            ("key,value\na,\"x\nb,2\n", "line 2: a quote opens"),
            ("key,value\na,\"x\"y\n", "line 2: text follows"),
            (
                "key,value\n\"a\n\",1\nTotal\n",
                "line 4: expected a key and a value",
            ),
            ("key,value\n,1\n", "line 2: the key is empty"),
            ("key,value,Value\n", "comes twice"),
            ("key,value,expiry\n", "rename it"),
            ("key,value,ttl\na,1,-1\n", "leave it empty"),
            ("key,value,ttl\na,1,1.234\n", "whole seconds"),
            ("key,value,ttl\na,1,9223372036854775807\n", "too far away"),
            ("key,value,Expires At\na,1,2031-03-04\n", "--time-zone"),
            ("name,age\nAda,36\n", "columns key and value"),
        ] {
            let message = pairs(text).unwrap_err();
            assert!(message.contains(expected), "{text}: {message}");
        }
    }

    #[test]
    fn any_quoted_value_comes_back_exactly_and_any_text_is_survived() {
        let mut random = StdRng::seed_from_u64(1);
        let alphabet = ['"', ',', ';', ' ', '\t', '\r', '\n', 'é', 'a', '\0'];
        for length in (0..20).cycle().take(4000) {
            let value = String::from_iter(
                (0..length).map(|_| alphabet[random.random_range(..alphabet.len())]),
            );
            let file = format!("key,value\nk,\"{}\"\n", value.replace('"', "\"\""));
            assert_eq!(pairs(&file).unwrap(), [("k".into(), value.clone())]);
            if let Err(message) = pairs(&format!("key,value\n{value}")) {
                assert!(message.contains("line "), "{message}");
            }
        }
    }
}
