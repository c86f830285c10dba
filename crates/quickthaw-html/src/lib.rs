//! A self-contained page with a snapshot's memory map and a restore's timeline. It has no scripts.
//!
//! A [`Page`] draws the [`Sets`] of a snapshot and a [`Timeline`], for functions and for the toolkit
//! alike. Other pages share its [`STYLE`].
//!
//! This crate is internal to Quickthaw and has no stable API.

use std::fmt::{self, Write};

use quickthaw_prefetch::{PAGE_SIZE, PageRange, PageSet};
use quickthaw_restore::sets::Sets;
use quickthaw_restore::timeline::{Curve, Timeline};

pub const STYLE: &str = include_str!("page.css");

const COLUMNS: u64 = 128;
const ROWS: u64 = 48;
/// From one cell of the memory map to the next, in the drawing's units.
const PITCH: u64 = 7;

/// Makes any text safe inside an element or a quoted attribute.
fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities
        .iter()
        .fold(text.to_owned(), |text, (character, entity)| text.replace(*character, entity))
}

#[derive(Debug)]
pub struct Page<'a> {
    pub title: &'a str,
    pub notes: &'a [String],
    pub sets: &'a Sets,
    pub timeline: Option<&'a Timeline>,
}

impl fmt::Display for Page<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = escape(self.title);
        write!(
            out,
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width\">\
             <title>{title}</title><style>{STYLE}</style><h1>{title}</h1><ul>"
        )?;
        self.notes.iter().try_for_each(|note| write!(out, "<li>{}</li>", escape(note)))?;
        out.write_str("</ul>")?;
        memory_map(out, self.sets)?;
        self.timeline.iter().try_for_each(|timeline| draw_timeline(out, timeline))?;
        out.write_str("</html>\n")
    }
}

fn megabytes(bytes: u64) -> f64 {
    bytes as f64 / 1e6
}

fn memory_map(out: &mut impl Write, sets: &Sets) -> fmt::Result {
    // A cell shows the first of these that it holds, so that lone touched pages stay visible.
    let kinds: [(&str, &str, &PageSet); 4] = [
        ("loading", "touched, and read ahead of the guest", &sets.loading),
        ("released", "touched, but zero: needs no read", &sets.released),
        ("cold", "holds data that the recorded runs did not touch", &sets.cold),
        ("unused", "zero, and not touched", &sets.unused),
    ];
    let total: u64 = kinds.iter().map(|(_, _, pages)| pages.pages()).sum();
    let cell = total.div_ceil(COLUMNS * ROWS).next_power_of_two();
    let rows = total.div_ceil(cell * COLUMNS);
    write!(
        out,
        "<h2>Memory map</h2><p>Addresses run left to right. A cell is {} KiB; a paler one is only partly of its kind.</p>\
         <svg role=\"img\" aria-label=\"Memory map\" viewBox=\"-70 0 {} {}\">",
        cell * PAGE_SIZE / 1024,
        COLUMNS * PITCH + 70,
        rows * PITCH + 4,
    )?;
    write!(
        out,
        "<rect class=\"unused\" width=\"{}\" height=\"{}\"/>",
        COLUMNS * PITCH,
        rows * PITCH
    )?;
    for (index, window) in (0..).zip(PageRange::new(0, total).chunks(cell)) {
        let (x, y) = (index % COLUMNS * PITCH, index / COLUMNS * PITCH);
        if index % (COLUMNS * 8) == 0 {
            write!(
                out,
                "<text x=\"-6\" y=\"{}\" text-anchor=\"end\">{} MiB</text>",
                y + 9,
                window.offset() >> 20
            )?;
        }
        let held = |pages: &PageSet| pages.within(window).map(PageRange::len).sum::<u64>();
        if let Some((name, _, pages)) = kinds[..3].iter().find(|(_, _, pages)| held(pages) > 0) {
            let opacity = 0.45 + 0.55 * held(pages) as f64 / cell as f64;
            write!(
                out,
                "<rect class=\"{name}\" x=\"{x}\" y=\"{y}\" width=\"6\" height=\"6\" opacity=\"{opacity:.2}\"/>"
            )?;
        }
    }
    out.write_str("</svg><table><tr><th>Set<th class=\"n\">MB<th class=\"n\">Ranges<th>Meaning")?;
    for (name, meaning, pages) in kinds {
        let (size, ranges) = (megabytes(pages.bytes()), pages.ranges().len());
        write!(
            out,
            "<tr><td><i class=\"{name}\"></i>{name}<td class=\"n\">{size:.1}<td class=\"n\">{ranges}<td>{meaning}"
        )?;
    }
    out.write_str("</table>")
}

fn draw_timeline(out: &mut impl Write, timeline: &Timeline) -> fmt::Result {
    const WIDTH: f64 = 880.0;
    const HEIGHT: f64 = 240.0;
    let curves: [(&str, &str, &Curve); 3] = [
        ("loading", "loader: in the page cache", &timeline.loaded),
        ("released", "guest: mapped into the VMM", &timeline.mapped),
        ("missed", "guest: read from disk while it waited", &timeline.demanded),
    ];
    let end = timeline.answered.as_secs_f64().max(1e-6) * 1e3;
    let points = curves.iter().flat_map(|&(_, _, curve)| curve);
    let top = megabytes(points.map(|&(_, bytes)| bytes).max().unwrap_or(0).max(1));
    let x = |at: std::time::Duration| (at.as_secs_f64() * 1e3 / end).min(1.0) * WIDTH;
    let y = |bytes: u64| HEIGHT * (1.0 - megabytes(bytes) / top);
    let resumed = x(timeline.resumed);
    write!(
        out,
        "<h2>A cold restore</h2><p>Measured when the profile was recorded{}. The guest ran from {:.1?} and answered at {:.1?}.</p>\
         <svg role=\"img\" aria-label=\"Timeline\" viewBox=\"-70 -24 {} {}\">\
         <rect class=\"unused\" width=\"{resumed:.1}\" height=\"{HEIGHT}\"/>\
         <text y=\"-8\">VMM starts</text><text x=\"{:.1}\" y=\"-8\">guest runs</text>",
        if timeline.emulated { ", on an emulated CPU" } else { "" },
        timeline.resumed,
        timeline.answered,
        WIDTH + 100.0,
        HEIGHT + 50.0,
        resumed.max(80.0),
    )?;
    for share in [0.0, 0.25, 0.5, 0.75, 1.0] {
        let (across, up) = (share * WIDTH, (1.0 - share) * HEIGHT);
        write!(
            out,
            "<path class=\"grid\" d=\"M0 {up}H{WIDTH}\"/><text x=\"-6\" y=\"{}\" text-anchor=\"end\">{:.1} MB</text>\
             <text x=\"{across}\" y=\"{}\" text-anchor=\"middle\">{:.0} ms</text>",
            up + 4.0,
            share * top,
            HEIGHT + 18.0,
            share * end,
        )?;
    }
    for (class, _, curve) in curves {
        write!(out, "<path class=\"line {class}\" d=\"M0 {HEIGHT}")?;
        curve.iter().try_for_each(|&(at, bytes)| write!(out, "H{:.1}V{:.1}", x(at), y(bytes)))?;
        write!(out, "H{WIDTH}\"/>")?;
    }
    out.write_str("</svg><p>")?;
    curves.iter().try_for_each(|(class, name, _)| {
        write!(out, "<span><i class=\"{class}\"></i>{name}</span>")
    })?;
    out.write_str("</p>")
}
