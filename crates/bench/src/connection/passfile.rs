//! The password file, `~/.pgpass`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// The password for a host, a port, a database and a user.
pub fn password(path: &Path, wanted: [&str; 4]) -> Option<String> {
    const OF_OTHERS: u32 = 0o077;
    if path.metadata().ok()?.permissions().mode() & OF_OTHERS != 0 {
        eprintln!("cardinal-bench: {} is ignored because others may read it; chmod 600 it", path.display());
        return None;
    }
    find(&std::fs::read_to_string(path).ok()?, wanted)
}

fn find(text: &str, wanted: [&str; 4]) -> Option<String> {
    text.lines().filter(|line| !line.starts_with('#')).map(fields).find_map(|fields| {
        let matches = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
        fields.get(wanted.len()).filter(|_| matches).cloned()
    })
}

fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(characters.next().unwrap_or('\\')),
            _ => field.push(character),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_line_counts() {
        let text = "#*:*:*:*:no\nh:5432:other:me:no\r\nh:*:*:me:a\\:b\\\\\r\n*:*:*:*:last";
        assert_eq!(find(text, ["h", "5432", "shop", "me"]).unwrap(), "a:b\\");
        assert_eq!(find(text, ["h", "5432", "shop", "you"]).unwrap(), "last");
    }
}
