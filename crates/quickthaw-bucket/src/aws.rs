//! Keys, region and endpoint from the AWS CLI's profiles, where no variable gives them.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use configparser::ini::Ini;
use object_store::CredentialProvider;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential};
use quickthaw_sys::{Problem, lock, quote};
use serde::Deserialize;

/// Keys are renewed this long before they expire.
const MARGIN: Duration = Duration::from_secs(120);

type Variables<'a> = dyn Fn(&str) -> Option<String> + 'a;

/// The settings of the profile `name`. Those in the file of credentials win.
fn read_profile(name: &str, variable: &Variables<'_>) -> Result<HashMap<String, String>, Problem> {
    let mut settings = HashMap::new();
    let files = [
        ("AWS_CONFIG_FILE", "config", vec![format!("profile {name}")]),
        ("AWS_SHARED_CREDENTIALS_FILE", "credentials", vec![name.into()]),
    ];
    for (chosen, file, mut sections) in files {
        let usual = || Some(PathBuf::from(variable("HOME")?).join(".aws").join(file));
        let Some(path) = variable(chosen).map(PathBuf::from).or_else(usual) else { continue };
        let unusable = |cause| Problem::new(format!("cannot read {}: {cause}", path.display()));
        let text = match std::fs::read_to_string(&path) {
            Ok(text) => text,
            // A service often has no home that it may enter.
            Err(error) if error.kind() != io::ErrorKind::InvalidData => continue,
            Err(error) => return Err(unusable(error.to_string())),
        };
        let mut ini = Ini::new_cs();
        ini.set_inline_comment_symbols(Some(&[]));
        let mut read = ini.read(text).map_err(unusable)?;
        sections.extend((name == "default").then(|| name.into()));
        for (key, value) in sections.iter().filter_map(|section| read.remove(section)).flatten() {
            settings.insert(key.to_lowercase(), value.unwrap_or_default());
        }
    }
    Ok(settings)
}

/// Fills in what `builder` has not got from the environment.
pub fn configure(
    mut builder: AmazonS3Builder,
    variable: &Variables<'_>,
) -> Result<AmazonS3Builder, Problem> {
    let chosen = variable("AWS_PROFILE").or_else(|| variable("AWS_DEFAULT_PROFILE"));
    let name = chosen.as_deref().unwrap_or("default");
    let profile = read_profile(name, variable)?;
    if profile.is_empty() && chosen.is_some() {
        return Err(Problem::new(format!(
            "AWS_PROFILE names {name:?}, and there is no such profile"
        ))
        .advise("`aws configure list-profiles` shows those that there are"));
    }
    let has = |builder: &AmazonS3Builder, keys: &[Key]| {
        keys.iter().any(|key| builder.get_config_value(key).is_some_and(|it| !it.is_empty()))
    };
    let endpoints = [Key::Endpoint, Key::S3Endpoint];
    let mut has_keys = has(&builder, &[Key::AccessKeyId]);
    let mut wanted = Vec::new();
    if !has(&builder, &[Key::Region, Key::DefaultRegion]) {
        wanted.push((Key::Region, "region"));
    }
    if !has(&builder, &endpoints) {
        wanted.push((Key::Endpoint, "endpoint_url"));
    }
    if !has_keys && variable("AWS_WEB_IDENTITY_TOKEN_FILE").is_none() {
        has_keys = true;
        // Roles and single sign-on have many ways to get keys, all of which the CLI knows.
        if ["role_arn", "sso_session", "sso_start_url", "login_session"]
            .iter()
            .any(|key| profile.contains_key(*key))
        {
            let words = ["aws", "configure", "export-credentials", "--profile", name];
            builder = builder.with_credentials(Process::new(words.map(String::from).into()));
        } else if profile.contains_key("aws_access_key_id") {
            wanted.push((Key::AccessKeyId, "aws_access_key_id"));
            wanted.push((Key::SecretAccessKey, "aws_secret_access_key"));
            wanted.push((Key::Token, "aws_session_token"));
        } else if let Some(line) = profile.get("credential_process") {
            let words = shlex::split(line).filter(|words| !words.is_empty()).ok_or_else(|| {
                Problem::new(format!("credential_process of the profile {name:?} is no command"))
            })?;
            builder = builder.with_credentials(Process::new(words));
        } else {
            has_keys = false;
        }
    }
    for (key, setting) in wanted {
        if let Some(value) = profile.get(setting).filter(|value| !value.is_empty()) {
            builder = builder.with_config(key, value);
        }
    }
    // The client would ask EC2's metadata service, and send what it got to that other server.
    if has(&builder, &endpoints) && !has_keys {
        return Err(Problem::new("the store's endpoint is set, and its keys are not")
            .advise("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"));
    }
    Ok(builder)
}

/// Keys that a program prints, as for `credential_process`.
#[derive(Debug)]
struct Process {
    words: Vec<String>,
    keys: Mutex<Option<(Arc<AwsCredential>, Option<SystemTime>)>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Printed {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

impl Process {
    fn new(words: Vec<String>) -> Arc<Self> {
        Arc::new(Self { words, keys: Mutex::default() })
    }

    fn run(&self) -> io::Result<(Arc<AwsCredential>, Option<SystemTime>)> {
        let output =
            Command::new(&self.words[0]).args(&self.words[1..]).stdin(Stdio::null()).output()?;
        if !output.status.success() {
            let said = quote(&String::from_utf8_lossy(&output.stderr));
            return Err(io::Error::other(format!("{}{said}", output.status)));
        }
        // The parser's message might quote a key.
        let printed: Printed = serde_json::from_slice(&output.stdout)
            .map_err(|_| io::Error::other("what it printed is not keys in JSON"))?;
        // A time that is not in UTC counts as soon, so that the program is asked again.
        let parse = |text: String| {
            let time = humantime::parse_rfc3339_weak(&text.replace("+00:00", "Z"));
            time.unwrap_or_else(|_| SystemTime::now() + 2 * MARGIN)
        };
        let Printed { access_key_id: key_id, secret_access_key: secret_key, .. } = printed;
        let keys = AwsCredential { key_id, secret_key, token: printed.session_token };
        Ok((Arc::new(keys), printed.expiration.map(parse)))
    }
}

#[async_trait::async_trait]
impl CredentialProvider for Process {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut keys = lock(&self.keys);
        keys.take_if(|(_, expiry)| expiry.is_some_and(|at| at < SystemTime::now() + MARGIN));
        let current = keys.take().map_or_else(|| self.run(), Ok).map_err(|error| {
            let source = format!("cannot get keys from `{}`: {error}", self.words[0]).into();
            object_store::Error::Unauthenticated { path: String::new(), source }
        })?;
        Ok(keys.insert(current).0.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONFIG: &str = r#"
[default]
region = eu-west-3
s3 =
  max_concurrent_requests = 20

# A comment
[profile Work]
region = ap-south-1
endpoint_url = http://127.0.0.1:1

[profile printed]
credential_process = echo '{"Version": 1, "AccessKeyId": "PRINTED", "SecretAccessKey": "s"}'

[profile keyless]
endpoint_url = http://127.0.0.1:1
"#;
    const CREDENTIALS: &str = "[default]\naws_access_key_id = USUAL\naws_secret_access_key = s\n\
                               [Work]\naws_access_key_id=WORK\naws_secret_access_key=a#b;c=\n";

    fn configured(
        builder: AmazonS3Builder,
        profile: Option<&str>,
    ) -> Result<AmazonS3Builder, Problem> {
        let home = tempfile::tempdir().unwrap();
        std::fs::create_dir(home.path().join(".aws")).unwrap();
        std::fs::write(home.path().join(".aws/config"), CONFIG).unwrap();
        std::fs::write(home.path().join(".aws/credentials"), CREDENTIALS).unwrap();
        configure(builder, &|name| match name {
            "HOME" => home.path().to_str().map(Into::into),
            "AWS_PROFILE" => profile.map(Into::into),
            _ => None,
        })
    }

    fn summary(builder: AmazonS3Builder, profile: Option<&str>) -> String {
        let builder = configured(builder, profile).unwrap();
        let keys = [Key::AccessKeyId, Key::SecretAccessKey, Key::Region, Key::Endpoint];
        keys.map(|key| builder.get_config_value(&key).unwrap_or("-".into())).join(" ")
    }

    #[test]
    fn a_profile_gives_what_the_variables_do_not() {
        let none = AmazonS3Builder::new;
        assert_eq!(summary(none(), None), "USUAL s eu-west-3 -");
        assert_eq!(summary(none(), Some("Work")), "WORK a#b;c= ap-south-1 http://127.0.0.1:1");
        let set = none().with_access_key_id("SET").with_secret_access_key("t").with_region("r");
        assert_eq!(summary(set, None), "SET t r -");
        let refusal = |profile| configured(none(), Some(profile)).unwrap_err().to_string();
        assert!(refusal("work").contains("no such profile"));
        assert!(refusal("keyless").contains("its keys are not"));
    }

    #[test]
    fn a_program_is_asked_again_when_its_keys_expire() {
        let key = |expiry: &str| {
            let json = format!(
                r#"{{"AccessKeyId": "%s", "SecretAccessKey": "s", "Expiration": "{expiry}"}}"#
            );
            let process =
                Process::new(vec!["sh".into(), "-c".into(), format!("printf '{json}' $$")]);
            [(); 2].map(|()| pollster::block_on(process.get_credential()).unwrap().key_id.clone())
        };
        let ([first, second], [old, new]) =
            (key("2999-01-01T00:00:00+00:00"), key("2001-01-01T00:00:00Z"));
        assert!(first == second && old != new);
        configured(AmazonS3Builder::new().with_endpoint("http://127.0.0.1:1"), Some("printed"))
            .unwrap();
    }
}
