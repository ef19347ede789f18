//! Draws `memring top` on a whole terminal.

use std::cell::RefCell;
use std::io;
use std::time::Duration;

use anyhow::Context;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{self, Cell, Paragraph, Row, Wrap};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use super::tables::{Frame, Table};
use crate::admin::problems::Severity;

const INPUT_INTERVAL: Duration = Duration::from_millis(50);
const MAX_PROBLEM_LINES: usize = 4;
/// A narrower terminal has its tables below each other.
const TWO_COLUMN_WIDTH: u16 = 100;
/// A line that is wrapped between words is taken to leave this many columns unused.
const WRAP_WASTE: usize = 6;
const COLUMN_SPACING: u16 = 2;

/// The terminal, which is given back as it was when this is dropped.
pub struct Screen {
    terminal: RefCell<DefaultTerminal>,
    shown: RefCell<Option<Frame>>,
}

impl Screen {
    pub fn open() -> anyhow::Result<Self> {
        let terminal = ratatui::try_init().context("cannot use the terminal: try --once")?;
        Ok(Self {
            terminal: RefCell::new(terminal),
            shown: RefCell::new(None),
        })
    }

    pub fn show(&self, frame: Frame) -> io::Result<()> {
        self.shown.replace(Some(frame));
        self.redraw()
    }

    fn redraw(&self) -> io::Result<()> {
        if let Some(frame) = &*self.shown.borrow() {
            let mut terminal = self.terminal.borrow_mut();
            terminal.draw(|canvas| draw(canvas, frame))?;
        }
        Ok(())
    }

    /// Follows the terminal's size, and returns when the user or a signal says to stop.
    pub async fn until_quit(&self) -> anyhow::Result<()> {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        loop {
            while event::poll(Duration::ZERO)? {
                match event::read()? {
                    Event::Key(key) if is_quit(key) => return Ok(()),
                    Event::Resize(..) => self.redraw()?,
                    _ => {}
                }
            }
            tokio::select! {
                () = sleep(INPUT_INTERVAL) => {}
                _ = terminate.recv() => return Ok(()),
                _ = interrupt.recv() => return Ok(()),
            }
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        ratatui::restore();
    }
}

fn is_quit(key: KeyEvent) -> bool {
    let is_interrupt = key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
    is_interrupt || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
}

fn heading(frame: &Frame) -> Vec<Line<'_>> {
    let mut lines = vec![Line::from(frame.summary.as_str()).bold()];
    if frame.problems.is_empty() {
        lines.push(Line::from("no problems").green());
    }
    for (severity, headline) in frame.problems.iter().take(MAX_PROBLEM_LINES) {
        let line = Line::from(headline.as_str());
        lines.push(match severity {
            Severity::Critical => line.red().bold(),
            Severity::Warning => line.yellow(),
        });
    }
    if frame.problems.len() > MAX_PROBLEM_LINES {
        let more = frame.problems.len() - MAX_PROBLEM_LINES;
        lines.push(format!("and {more} more, which `memring status` shows").into());
    }
    lines
}

fn draw(canvas: &mut ratatui::Frame, frame: &Frame) {
    let heading = heading(frame);
    let area = canvas.area();
    let line_width = usize::from(area.width).saturating_sub(WRAP_WASTE).max(1);
    let heading_lines = heading.iter().map(|line| line.width().div_ceil(line_width));
    let heading_lines = heading_lines
        .sum::<usize>()
        .min(usize::from(area.height / 2));
    let member_lines = 1 + frame.members.rows.len();
    let [top, members, loads, bottom] = area.layout(&Layout::vertical([
        Constraint::Length(heading_lines as u16),
        Constraint::Length(member_lines.min(usize::from(area.height / 3)) as u16),
        Constraint::Fill(1),
        Constraint::Length(1),
    ]));
    canvas.render_widget(Paragraph::new(heading).wrap(Wrap { trim: true }), top);
    canvas.render_widget(widget(&frame.members, members.width), members);
    for (table, area) in frame.loads.iter().zip(quarters(loads)) {
        canvas.render_widget(widget(table, area.width), area);
    }
    let footer = format!("q quits; {}", frame.footnote);
    canvas.render_widget(Line::from(footer).dim(), bottom);
}

fn quarters(area: Rect) -> [Rect; 4] {
    if area.width < TWO_COLUMN_WIDTH {
        return area.layout(&Layout::vertical([Constraint::Fill(1); 4]));
    }
    let halves = [Constraint::Fill(1); 2];
    let [upper, lower] = area.layout(&Layout::vertical(halves));
    let [first, second] = upper.layout(&Layout::horizontal(halves).spacing(3));
    let [third, fourth] = lower.layout(&Layout::horizontal(halves).spacing(3));
    [first, second, third, fourth]
}

/// A name is cut to the room that the figures leave, and those are aligned to the right.
fn widget(table: &Table, width: u16) -> widgets::Table<'_> {
    let mut widths = Vec::new();
    for (column, name) in table.header.iter().enumerate() {
        let cells = table.rows.iter().map(|row| row[column].chars().count());
        widths.push(cells.fold(name.len(), usize::max) as u16);
    }
    let for_figures: u16 = widths[1..].iter().map(|it| it + COLUMN_SPACING).sum();
    widths[0] = widths[0].min(width.saturating_sub(for_figures));

    let rows = table.rows.iter().map(|cells| row(cells));
    widgets::Table::new(rows, widths)
        .header(row(&table.header).style(Style::new().reversed()))
        .column_spacing(COLUMN_SPACING)
}

fn row<T: AsRef<str>>(texts: &[T]) -> Row<'_> {
    let mut cells = Vec::new();
    for (column, text) in texts.iter().enumerate() {
        let line = Line::from(text.as_ref());
        cells.push(Cell::from(if column == 0 {
            line
        } else {
            line.right_aligned()
        }));
    }
    Row::new(cells)
}
