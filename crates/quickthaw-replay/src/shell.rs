//! The words of a shell's `-c` argument, if that is one plain command.

use alloc::vec::Vec;

/// `arguments` are the shell's own, from `$0` on. Gives `None` for lists, pipes and substitutions.
pub fn words(code: &[u8], arguments: &[Vec<u8>]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    let mut word: Option<Vec<u8>> = None;
    let mut quote = None;
    let mut bytes = code.trim_ascii().iter().copied().chain([b' ']);
    while let Some(byte) = bytes.next() {
        match (quote, byte) {
            (None, b'\'' | b'"') => {
                quote = Some(byte);
                word.get_or_insert_default();
            }
            (Some(open), _) if byte == open => quote = None,
            (None | Some(b'"'), b'\\') => word.get_or_insert_default().push(bytes.next()?),
            (None | Some(b'"'), b'`') => return None,
            (None, b'&') if word.as_ref().is_some_and(|word| word.ends_with(b">")) => {}
            (None, b';' | b'&' | b'|' | b'(' | b')' | b'\n') => return None,
            (None, b' ' | b'\t') => match word.take().as_deref() {
                Some(b"$@") => words.extend_from_slice(arguments.get(1..).unwrap_or_default()),
                Some(&[b'$', digit @ b'0'..=b'9']) => {
                    words.extend(arguments.get(usize::from(digit - b'0')).cloned());
                }
                other => words.extend(other.map(<[u8]>::to_vec)),
            },
            _ => word.get_or_insert_default().push(byte),
        }
    }
    let is_redirection = |word: &Vec<u8>| {
        matches!(word.iter().find(|byte| !byte.is_ascii_digit()), Some(b'<' | b'>'))
    };
    words.truncate(words.iter().position(is_redirection).unwrap_or(words.len()));
    quote.is_none().then_some(words)
}
