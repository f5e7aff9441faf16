//! The building blocks of a self-contained HTML page.
//!
//! Titles, explanations and messages are plain text, and are escaped here. A `body`, a `content` or
//! a figure is HTML already, and is inserted as it is.

use serde_json::{Map, Value};

use super::prose::sentence;

/// The maximum number of figures of one kind on a page.
pub const MAX_FIGURES: usize = 36;

/// Escapes text for use inside an HTML element or a quoted attribute.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '&' => escaped += "&amp;",
            '<' => escaped += "&lt;",
            '>' => escaped += "&gt;",
            '"' => escaped += "&quot;",
            '\'' => escaped += "&#39;",
            c => escaped.push(c),
        }
    }
    escaped
}

/// Returns a complete HTML document with an inline style sheet. Its content security policy forbids
/// scripts and network requests, whatever `body` holds.
pub fn document(title: &str, body: &str) -> String {
    format!(
        "<!doctype html>\n<html lang=en><head><meta charset=utf-8>\n<meta name=viewport \
         content=\"width=device-width, initial-scale=1\">\n<meta \
         http-equiv=Content-Security-Policy content=\"default-src 'none'; style-src \
         'unsafe-inline'; img-src data:\">\n<link rel=icon \
         href=\"data:,\"><title>{title}</title>\n<style>{}</style></head>\
         \n<body><main><h1>{title}</h1>\n{body}\n<footer>Written by tractable \
         {}</footer></main></body></html>\n",
        include_str!("page.css"),
        env!("CARGO_PKG_VERSION"),
        title = escape(title),
    )
}

/// Returns a section with a heading, an explanatory paragraph and `content`, or an empty string if
/// `content` is empty.
pub fn section(title: &str, explanation: &str, content: &str) -> String {
    if content.is_empty() {
        String::new()
    } else {
        format!(
            "<section><h2>{}</h2>{}{content}</section>\n",
            escape(title),
            paragraph(explanation)
        )
    }
}

/// Returns the section that ends a page, with the job's `notices` and its `configuration` as TOML.
pub fn configuration_section(
    explanation: &str,
    notices: &[String],
    configuration: &Map<String, Value>,
) -> String {
    let config_toml = toml::to_string(configuration).unwrap_or_default();
    let content = format!(
        "{}<pre>{}</pre>",
        message_list("notes", notices),
        escape(&config_toml)
    );
    section("Configuration", explanation, &content)
}

/// Returns `text` as a paragraph, or an empty string if `text` is empty.
pub fn paragraph(text: &str) -> String {
    if text.is_empty() {
        String::new()
    } else {
        format!("<p>{}</p>", escape(text))
    }
}

/// Escapes `text`, and sets any part between backticks as code.
pub fn with_code(text: &str) -> String {
    let mut html = String::new();
    for (index, part) in text.split('`').enumerate() {
        if index % 2 == 1 {
            html += &format!("<code>{}</code>", escape(part));
        } else {
            html += &escape(part);
        }
    }
    html
}

/// Returns a link to the `report.html` in a subfolder. `folder` is its path relative to the page,
/// with forward slashes.
pub fn link_to_page(label: &str, folder: &str) -> String {
    let mut target = String::new();
    for byte in folder.bytes() {
        if byte.is_ascii_alphanumeric() || b"-_./".contains(&byte) {
            target.push(char::from(byte));
        } else {
            target += &format!("%{byte:02X}");
        }
    }
    format!("<a href=\"./{target}/report.html\">{}</a>", escape(label))
}

/// Returns the messages as a list of the CSS class `class`, or an empty string if there are none.
/// Each message is capitalised and ends in a full stop, and text between backticks is set as code.
pub fn message_list(class: &str, messages: &[String]) -> String {
    let list_item = |message: &String| format!("<li>{}</li>", with_code(&sentence(message)));
    if messages.is_empty() {
        String::new()
    } else {
        format!(
            "<ul class=\"{class}\">{}</ul>",
            messages.iter().map(list_item).collect::<String>()
        )
    }
}

/// Lays out small figures side by side. If there are fewer than `total`, a note says that the rest
/// are not shown.
pub fn gallery(figures: &[String], total: usize) -> String {
    let omission_note = if total > figures.len() {
        paragraph(&format!(
            "The first {} of {total} are shown; the Parquet files hold them all.",
            figures.len()
        ))
    } else {
        String::new()
    };
    if figures.is_empty() {
        String::new()
    } else {
        format!(
            "<div class=gallery>{}</div>{omission_note}",
            figures.concat()
        )
    }
}
