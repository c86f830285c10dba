//! Draws from each generator at start-up, and again for each request.

use std::hash::{BuildHasher, RandomState};
use std::io::{Read, Write};

fn draw() -> String {
    let [rand, fastrand, hasher] =
        [rand::random(), fastrand::u64(..), RandomState::new().hash_one(0)];
    format!(r#"{{"rand": {rand}, "fastrand": {fastrand}, "RandomState": {hasher}}}"#)
}

fn main() -> std::io::Result<()> {
    draw();
    for mut connection in std::net::TcpListener::bind("127.0.0.1:8080")?.incoming().flatten() {
        if connection.read(&mut [0; 4096]).is_ok_and(|count| count > 0) {
            _ = write!(connection, "HTTP/1.0 200 OK\r\n\r\n{}", draw());
        }
    }
    Ok(())
}
