//! What file systems make of one name in a path.

use unicode_normalization::UnicodeNormalization;

/// Windows opens a device for these names, in any folder and with any extension.
const DEVICES: [&str; 6] = ["CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$"];
/// The same holds for these with one digit after them.
const NUMBERED_DEVICES: [&str; 2] = ["COM", "LPT"];
/// Windows counts the superscripts of Latin-1 as digits.
const DEVICE_DIGITS: &str = "0123456789¹²³";

/// The form in which a file system that ignores case and Unicode form compares names.
pub fn fold(name: &str) -> String {
    if name.is_ascii() {
        return name.to_ascii_lowercase();
    }
    // Going through upper case also joins letters that have two lower forms, such as `σ` and `ς`.
    name.to_uppercase().to_lowercase().nfd().collect()
}

/// Whether the name is exactly one step down a path.
pub fn is_plain(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains(['/', '\0'])
}

/// Whether Windows takes the name as that of an ordinary file.
pub fn is_legal_on_windows(name: &str) -> bool {
    let is_forbidden = |c: char| c < ' ' || r#"<>:"\|?*"#.contains(c);
    !is_device(name) && !name.ends_with(['.', ' ']) && !name.contains(is_forbidden)
}

fn is_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name);
    let stem = stem.trim_end().to_ascii_uppercase();
    if DEVICES.contains(&stem.as_str()) {
        return true;
    }
    NUMBERED_DEVICES.iter().any(|device| {
        let Some(rest) = stem.strip_prefix(device) else { return false };
        rest.parse::<char>().is_ok_and(|digit| DEVICE_DIGITS.contains(digit))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_refuses_devices_and_trailing_dots() {
        for name in ["dir.", "con.txt", "LPT1", "a:b", "a\\b", "nul .tar.gz", "x "] {
            assert!(!is_legal_on_windows(name), "{name}");
        }
        for name in ["console.txt", "com10", ".git", "a b"] {
            assert!(is_legal_on_windows(name), "{name}");
        }
    }
}
