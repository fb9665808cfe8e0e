//! `wane top`: reads the statistics again and again, and keeps a terminal showing the latest.

mod frame;

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use clap::Args;
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{Attribute, Print, SetAttribute};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use tokio::time::sleep;
use wane::Client;

use self::frame::{Emphasis, Line};
use crate::moment::parse_ttl;
use crate::output::{Output, tame, write_failure};
use crate::problem::Result;
use crate::server::Server;
use crate::stats::stats_json;

const KEYBOARD_POLL: Duration = Duration::from_millis(50);

/// Show shards, expiry, rates and memory, live; q quits
#[derive(Args)]
#[command(after_help = "Examples:
  wane top
  wane top --interval 10s --limit 6 > minute.txt")]
pub struct Top {
    /// How often to refresh
    #[arg(long, value_name = "DURATION", value_parser = parse_ttl, default_value = "1s")]
    interval: Duration,
    /// Print this many frames, one below the other, and stop
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
}

impl Top {
    pub async fn run(self, server: &Server, out: &mut Output) -> Result<()> {
        let client = server.connect().await?;
        if out.terminal && io::stdin().is_terminal() && !out.json && self.limit.is_none() {
            return self.live(&client, &server.address).await;
        }
        let mut before = client.stats().await?;
        for _ in 0..self.limit.unwrap_or(u64::MAX) {
            sleep(self.interval).await;
            let now = client.stats().await?;
            let lines = frame::draw(&server.address, &before, &now);
            let text = String::from_iter(lines.iter().map(|line| format!("{}\n", line.text)));
            out.either(stats_json(&now), text)?;
            out.flush()?;
            before = now;
        }
        Ok(())
    }

    async fn live(&self, client: &Client, address: &str) -> Result<()> {
        let mut before = client.stats().await?;
        let mut lines = frame::draw(address, &before, &before);
        let mut status = Line::plain("q quits");
        let screen = Screen::take().map_err(write_failure)?;
        loop {
            let reading = async {
                sleep(self.interval).await;
                client
                    .with_timeout(self.interval.max(Duration::from_secs(2)))
                    .stats()
                    .await
            };
            let reading = tokio::select! {
                quit = screen.show_until_quit(&lines, &status) => return quit.map_err(write_failure),
                reading = reading => reading,
            };
            // A server that is restarting is worth waiting for, with its last figures in view.
            status = match reading {
                Ok(now) => {
                    lines = frame::draw(address, &before, &now);
                    before = now;
                    Line::plain("q quits")
                }
                Err(error) => Line::new(tame(&error.to_string()), Emphasis::Reverse),
            };
        }
    }
}

/// The whole terminal, which is given back as it was.
struct Screen;

impl Screen {
    fn take() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(io::stdout(), terminal::EnterAlternateScreen, cursor::Hide)?;
        Ok(screen)
    }

    async fn show_until_quit(&self, lines: &[Line], status: &Line) -> io::Result<()> {
        self.paint(lines, status)?;
        loop {
            while event::poll(Duration::ZERO)? {
                match event::read()? {
                    Event::Key(key) => match (key.code, key.modifiers) {
                        (KeyCode::Char('q' | 'Q') | KeyCode::Esc, _)
                        | (KeyCode::Char('c' | 'd'), KeyModifiers::CONTROL) => return Ok(()),
                        _ => {}
                    },
                    Event::Resize(..) => self.paint(lines, status)?,
                    _ => {}
                }
            }
            sleep(KEYBOARD_POLL).await;
        }
    }

    fn paint(&self, lines: &[Line], status: &Line) -> io::Result<()> {
        let (width, height) = terminal::size()?;
        let visible = lines
            .iter()
            .take(height.saturating_sub(1).into())
            .chain([status]);
        let mut frame = Vec::new();
        for (row, line) in (0..).zip(visible) {
            let attribute = match line.emphasis {
                Emphasis::Plain => Attribute::Reset,
                Emphasis::Bold => Attribute::Bold,
                Emphasis::Reverse => Attribute::Reverse,
            };
            // The last column stays empty, since clearing from there would erase it.
            let text = String::from_iter(line.text.chars().take(width.saturating_sub(1).into()));
            queue!(
                frame,
                cursor::MoveTo(0, row),
                SetAttribute(attribute),
                Print(text)
            )?;
            queue!(
                frame,
                SetAttribute(Attribute::Reset),
                Clear(ClearType::UntilNewLine)
            )?;
        }
        queue!(frame, Clear(ClearType::FromCursorDown))?;
        io::stdout().write_all(&frame)?;
        io::stdout().flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), cursor::Show, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
