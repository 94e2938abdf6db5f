//! Jool's table of mappings, as `jool_siit eamt display` prints it and as spreadsheets save that.

use super::Imported;

/// No address has any of these in it, so quotes need no more care than that.
fn cells(row: &str) -> impl Iterator<Item = &str> {
    row.split([',', ';', '|', '"', '\'', '\t', ' ', '\u{a0}']).filter(|cell| !cell.is_empty() && *cell != "-")
}

fn is_like_address(cell: &str, separator: char) -> bool {
    cell.matches(separator).count() >= 2
        && cell.chars().all(|letter| letter.is_ascii_hexdigit() || ":./".contains(letter))
}

pub(super) fn read(text: &str) -> Imported {
    let (mut imported, mut has_header) = (Imported::default(), false);
    for (row, line) in text.split_terminator(if text.contains('\n') { '\n' } else { '\r' }).zip(1..) {
        let row = row.split('#').next().unwrap_or_default().trim();
        let ipv6 = Vec::from_iter(cells(row).filter(|cell| is_like_address(cell, ':')));
        let ipv4 = Vec::from_iter(cells(row).filter(|cell| is_like_address(cell, '.') && !cell.contains(':')));
        let is_header = ["ipv4", "ipv6"].iter().all(|title| row.to_lowercase().contains(title));
        match (ipv4.as_slice(), ipv6.as_slice()) {
            ([ipv4], [ipv6]) => {
                imported.add_mapping(line, ipv4, ipv6);
                if cells(row).count() > 2 {
                    imported.leave_out(line, "all but the two prefixes", "a mapping has nothing else");
                }
            }
            ([], []) if is_header => has_header = true,
            ([], []) if !row.contains(char::is_alphanumeric) => {}
            ([], []) => imported.leave_out(line, format_args!("{row:.40?}"), "it is no mapping"),
            _ => imported.fail(line, format_args!("{row:.100?} must have one IPv6 and one IPv4 prefix")),
        }
    }
    if imported.objects.is_empty() && imported.errors.is_empty() && !has_header {
        imported.fail(None, "is neither Jool's JSON nor a table of mappings");
    }
    imported
}
