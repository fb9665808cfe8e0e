//! A report as one HTML page that loads nothing and runs nothing. All text goes through `escape`.

use std::fmt::Write;

use anyhow::Result;

use super::{Report, Section, Table, printable};

pub fn page(report: &Report) -> Result<String> {
    let title = escape(report.title);
    let style = include_str!("report.css");
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n\
         <title>{title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n<dl>\n"
    );
    for (name, fact) in &report.facts {
        writeln!(page, "<dt>{}</dt><dd>{}</dd>", escape(name), escape(fact))?;
    }
    page += "</dl>\n";
    if report.sections.len() > 1 {
        let link = |section: &Section| format!("<a href=\"#{0}\">{0}</a>", escape(section.title));
        let links: Vec<_> = report.sections.iter().map(link).collect();
        writeln!(page, "<nav>{}</nav>", links.join(" · "))?;
    }
    for section in &report.sections {
        write_section(section, &mut page)?;
    }
    Ok(page + "</html>\n")
}

fn write_section(section: &Section, page: &mut String) -> Result<()> {
    writeln!(page, "<h2 id=\"{0}\">{0}</h2>", escape(section.title))?;
    writeln!(page, "<p>{}</p>\n<ul>", escape(&section.text))?;
    for (verdict, text) in &section.verdicts {
        let word = verdict.word();
        writeln!(
            page,
            "<li><b class=\"{word}\">{word}</b>{}</li>",
            escape(text)
        )?;
    }
    *page += "</ul>\n";
    write_table(&section.table, page)?;
    for note in &section.notes {
        writeln!(page, "<p class=\"note\">{}</p>", escape(note))?;
    }
    for plot in section.drawn_plots() {
        *page += &plot.svg()?;
    }
    Ok(())
}

fn write_table(table: &Table, page: &mut String) -> Result<()> {
    if table.rows.is_empty() {
        return Ok(());
    }
    *page += "<div class=\"table\"><table>\n";
    let rows = table.rows.iter().map(|row| ("td", row));
    for (tag, row) in [("th", &table.header)].into_iter().chain(rows) {
        let continues = row.first().is_some_and(String::is_empty);
        *page += if continues {
            "<tr>"
        } else {
            "<tr class=\"first\">"
        };
        for (column, cell) in row.iter().enumerate() {
            let class = if column < table.labels {
                " class=\"label\""
            } else {
                ""
            };
            write!(page, "<{tag}{class}>{}</{tag}>", escape(cell))?;
        }
        *page += "</tr>\n";
    }
    *page += "</table></div>\n";
    Ok(())
}

fn escape(text: &str) -> String {
    let text = printable(text).replace('&', "&amp;").replace('"', "&quot;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}
