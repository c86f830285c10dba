//! Drives a daemon over HTTP or HTTPS, for the command line. It needs no async runtime.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use quickthaw_daemon::{Options, Secret};
use quickthaw_functions::deploy::Deployment;
use quickthaw_functions::inspect::Details;
use quickthaw_functions::volume::Import;
use quickthaw_functions::{Answer, Event, FunctionError};
use quickthaw_http::is_url;
use quickthaw_image::archive;
use quickthaw_store::{Name, Repaired, Summary, VolumeSummary};
use quickthaw_sys::{Problem, random_hex};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use ureq::http::{self, Method, Uri};
use ureq::{Agent, AsSendBody, Body};

const MAX_ANSWER_BYTES: u64 = 64 << 20;

#[derive(Debug)]
pub struct Client {
    url: String,
    secret: Secret,
    home: PathBuf,
    agent: Agent,
}

#[derive(Debug, Deserialize)]
pub struct LogEntry {
    pub time: String,
    pub request_id: String,
    pub text: String,
}

impl Client {
    /// The secret is `QUICKTHAW_TOKEN`. A daemon on loopback may also get the one in `home`.
    pub fn new(url: &str, home: &Path) -> Result<Self> {
        ensure!(is_url(url), "{url:?} is not an http or https URL");
        let host = url.parse::<Uri>().ok().and_then(|url| url.host().map(str::to_owned));
        let is_local = matches!(host.as_deref(), Some("localhost" | "127.0.0.1" | "[::1]"));
        let secret = match Secret::from_environment()? {
            None if is_local => Secret::from_file(home)?,
            secret => secret,
        };
        let missing = Problem::new("the daemon's secret is not known here");
        let secret = secret.ok_or(missing.advise("set QUICKTHAW_TOKEN"))?;
        Ok(Self {
            url: url.trim_end_matches('/').into(),
            secret,
            home: home.into(),
            agent: quickthaw_http::agent(|config| config),
        })
    }

    pub fn deploy(&self, deployment: &Deployment) -> Result<Details> {
        deployment.validate()?;
        // A wrong secret or address should show before a large upload, not after it.
        self.send(Method::GET, "/openapi.json", &[], ())?;
        let boundary = random_hex::<16>();
        let path = function_path(&deployment.name, "");
        let form = form(deployment, &self.home, &boundary)?;
        let kind = format!("multipart/form-data; boundary={boundary}");
        parse(&self.send(Method::PUT, &path, &[("content-type", &kind)], form)?)
    }

    /// The answer, and the end of what the function printed.
    pub fn invoke(&self, name: &Name, event: &Event) -> Result<(Answer, Vec<u8>)> {
        let path = format!("/2015-03-31/functions/{name}/invocations");
        let response =
            self.send(Method::POST, &path, &[("x-amz-log-type", "Tail")], event.bytes())?;
        let (head, body) = response.into_parts();
        let log =
            head.headers.get("x-amz-log-result").and_then(|log| BASE64_STANDARD.decode(log).ok());
        let answer = match head.headers.contains_key("x-amz-function-error") {
            true => Err(FunctionError { document: body, fatal: false }),
            false => Ok(body),
        };
        Ok((answer, log.unwrap_or_default()))
    }

    pub fn list(&self) -> Result<Vec<Summary>> {
        parse(&self.send(Method::GET, "/v1/functions", &[], ())?)
    }

    pub fn inspect(&self, name: &Name) -> Result<Details> {
        parse(&self.send(Method::GET, &function_path(name, ""), &[], ())?)
    }

    pub fn memory_map(&self, name: &Name) -> Result<Vec<u8>> {
        Ok(self.send(Method::GET, &function_path(name, "/map"), &[], ())?.into_body())
    }

    pub fn logs(&self, name: &Name) -> Result<Vec<LogEntry>> {
        parse(&self.send(Method::GET, &function_path(name, "/logs"), &[], ())?)
    }

    pub fn delete(&self, name: &Name, with_volume: bool) -> Result<()> {
        let query = if with_volume { "?volume=true" } else { "" };
        self.send(Method::DELETE, &function_path(name, query), &[], ()).map(drop)
    }

    pub fn volumes(&self) -> Result<Vec<VolumeSummary>> {
        parse(&self.send(Method::GET, "/v1/volumes", &[], ())?)
    }

    pub fn export_volume(
        &self,
        name: &Name,
        as_files: bool,
        output: &mut impl Write,
    ) -> Result<()> {
        let path = format!("/v1/volumes/{name}?files={as_files}");
        io::copy(&mut self.stream(Method::GET, &path, &[], ())?.into_body().into_reader(), output)?;
        Ok(output.flush()?)
    }

    pub fn import_volume(&self, name: &Name, archive: File, import: &Import) -> Result<()> {
        // A wrong secret or address should show before a large upload, not after it.
        self.volumes()?;
        let mut query = form_urlencoded::Serializer::new(String::new());
        query.append_pair("replace", &import.replace.to_string());
        query.extend_pairs(import.to.iter().map(|to| ("to", to)));
        query.extend_pairs(import.size_mib.map(|mib| ("size_mib", mib.to_string())));
        self.send(Method::PUT, &format!("/v1/volumes/{name}?{}", query.finish()), &[], archive)
            .map(drop)
    }

    pub fn grow_volume(&self, name: &Name, size_mib: u32) -> Result<()> {
        let body = json!({ "size_mib": size_mib }).to_string();
        self.send(Method::POST, &format!("/v1/volumes/{name}/grow"), &[], body).map(drop)
    }

    pub fn delete_volume(&self, name: &Name) -> Result<()> {
        self.send(Method::DELETE, &format!("/v1/volumes/{name}"), &[], ()).map(drop)
    }

    pub fn roll_back(&self, name: &Name, version: Option<u64>) -> Result<Details> {
        let body = json!({ "version": version }).to_string();
        parse(&self.send(Method::POST, &function_path(name, "/rollback"), &[], body)?)
    }

    pub fn repair(&self, name: &Name) -> Result<Repaired> {
        parse(&self.send(Method::POST, &function_path(name, "/repair"), &[], "")?)
    }

    fn send(
        &self,
        method: Method,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsSendBody,
    ) -> Result<http::Response<Vec<u8>>> {
        self.read_whole(self.stream(method, path, headers, body)?)
    }

    fn read_whole(&self, response: http::Response<Body>) -> Result<http::Response<Vec<u8>>> {
        let (head, body) = response.into_parts();
        let bytes = body.into_with_config().limit(MAX_ANSWER_BYTES).read_to_vec();
        Ok(http::Response::from_parts(head, bytes.with_context(|| self.unreachable())?))
    }

    fn unreachable(&self) -> String {
        format!("cannot reach the daemon at {}", self.url)
    }

    /// A refusal is an error.
    fn stream(
        &self,
        method: Method,
        path: &str,
        headers: &[(&str, &str)],
        body: impl AsSendBody,
    ) -> Result<http::Response<Body>> {
        let request = http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        let request = request.header("authorization", format!("Bearer {}", self.secret.reveal()));
        let request =
            headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let response = self.agent.run(request.body(body)?).with_context(|| self.unreachable())?;
        if response.status().is_success() {
            return Ok(response);
        }
        let response = self.read_whole(response)?;
        let body: serde_json::Value = parse(&response).unwrap_or_default();
        let unexplained = || format!("{} answered {}", self.url, response.status());
        bail!(body["message"].as_str().map_or_else(unexplained, str::to_owned))
    }
}

fn function_path(name: &Name, rest: &str) -> String {
    format!("/v1/functions/{name}{rest}")
}

fn parse<T: DeserializeOwned>(response: &http::Response<Vec<u8>>) -> Result<T> {
    serde_json::from_slice(response.body()).context("the answer is not a Quickthaw daemon's")
}

/// A deploy's multipart body, in a temporary file.
fn form(deployment: &Deployment, home: &Path, boundary: &str) -> Result<File> {
    let Deployment { source, layers, config, samples, vmm, .. } = deployment;
    let mut form = BufWriter::new(tempfile::tempfile()?);
    let heading =
        |name| format!("--{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n");
    let options = json!(Options::new(config.clone(), *vmm));
    write!(form, "{}{options}\r\n", heading("options"))?;
    for sample in samples {
        form.write_all(&[heading("event").as_bytes(), sample.bytes(), b"\r\n"].concat())?;
    }
    for (name, path) in layers.iter().map(|layer| ("layer", layer)).chain([("archive", source)]) {
        form.write_all(heading(name).as_bytes())?;
        match path.is_dir() {
            true => archive::pack(path, home, &mut form)?,
            false => drop(io::copy(&mut fs_err::File::open(path)?, &mut form)?),
        }
        form.write_all(b"\r\n")?;
    }
    write!(form, "--{boundary}--\r\n")?;
    let mut file = form.into_inner().map_err(io::IntoInnerError::into_error)?;
    file.rewind()?;
    Ok(file)
}
