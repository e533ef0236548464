//! The container images, built and run by buildah, which needs no daemon.
//!
//! Nothing is pulled. The Containerfile's first stage, which compiles, is replaced by the binary
//! under test.

use tempfile::TempDir;

use super::*;

/// What the first stage leaves in `/image`.
pub fn assemble(directory: &Path) {
    output_of(Command::new(repository("deploy/assemble")).arg(proxy_binary()).arg(directory));
}

/// A root with this machine's Redis and a shell, in place of the official image.
pub fn assemble_redis(root: &Path) {
    let tools = "redis-server redis-cli sh cat date od sed sleep timeout tr";
    let script = format!(
        "mkdir -p $0/bin $0/etc && for tool in {tools}; do path=$(command -v $tool) && cp $path $0/bin \
         && ldd $path; done | grep -o '/[^ ]*' | sort -u | xargs cp --parents --target-directory $0"
    );
    output_of(Command::new("sh").args(["-c", &script]).arg(root));
}

struct Buildah(TempDir);

impl Buildah {
    fn new() -> Self {
        let buildah = Self(tempfile::tempdir().unwrap());
        fs::set_permissions(&buildah.0, fs::Permissions::from_mode(0o755)).unwrap();
        assemble(&buildah.path("build/image"));
        assemble_redis(&buildah.path("base"));
        fs::write(buildah.path("base/Containerfile"), "FROM scratch\nCOPY . /\nENV PATH=/bin")
            .unwrap();
        output_of(buildah.command("build --pull-never --tag base").arg(buildah.path("base")));
        buildah
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new("buildah");
        command.arg("--root").arg(self.path("storage")).arg("--runroot").arg(self.path("run"));
        command.args(["--storage-driver", "vfs"]).args(arguments.split(' '));
        command.env("BUILDAH_ISOLATION", "chroot").env("TMPDIR", self.0.path());
        command
    }

    /// Builds one target, and makes a container of the same name.
    fn container(&self, target: &str) {
        let mut build =
            self.command(&format!("build --pull-never --target {target} --tag {target}"));
        build.args(["--build-arg", "BASE=localhost/base", "--build-context"]);
        build.arg(format!("build={}", self.path("build").display()));
        output_of(
            build.arg("--file").arg(repository("deploy/Containerfile")).arg(self.path("build")),
        );
        output_of(
            &mut self.command(&format!("from --pull-never --name {target} localhost/{target}")),
        );
    }

    /// Runs a Sentinel in it, with `file` mounted in a directory of its own.
    fn sentinel(
        &self,
        container: &str,
        file: &str,
        address: SocketAddr,
        program: &[&str],
    ) -> Container {
        let directory = self.path(&format!("{container}-config"));
        fs::create_dir(&directory).unwrap();
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o777)).unwrap();
        fs::write(directory.join("file"), file).unwrap();
        let mut command =
            self.command(&format!("run --volume {}:/config {container}", directory.display()));
        command.args(program);
        Container(Sentinel::launch(command, &[], address, None))
    }
}

/// Killing buildah would leave what it runs behind.
struct Container(Sentinel);

impl Drop for Container {
    fn drop(&mut self) {
        if Client::try_connect(self.0.address())
            .and_then(|mut port| port.try_send("SHUTDOWN"))
            .is_ok()
        {
            self.0.wait_for_exit();
        }
    }
}

#[test]
fn the_images_run_the_proxy_without_root_and_take_a_stock_sentinels_place() {
    let (buildah, server) = (Buildah::new(), Server::start());
    buildah.container("proxy");
    let image = output_of(&mut buildah.command("inspect --type image proxy"));
    let image: serde_json::Value = serde_json::from_str(&image).unwrap();
    let entrypoint = image["OCIv1"]["config"]["Entrypoint"][0].as_str().unwrap();
    assert!(
        !buildah.command("run proxy sh -c :").output().unwrap().status.success(),
        "it has no shell"
    );

    let (data, port) = (free_address(), free_address());
    let config = format!(
        "[admin]\nlisten = '{}'\n[sentinel]\nlisten = '{port}'\n\
         state-file = '/var/lib/sentinel-proxy/proxy.state'\n\
         [[master]]\nname = 'm'\nlisten = '{data}'\nnodes = ['localhost:{}']",
        free_address(),
        server.address().port()
    );
    let running =
        buildah.sentinel("proxy", &config, port, &[entrypoint, "--config", "/config/file"]);
    assert_eq!(Client::connect(data).call("SET key value"), "OK");
    assert_eq!(server.call("GET key"), "value");
    let pid = running.0.client().info("process_id").unwrap();
    assert_has(
        &fs::read_to_string(format!("/proc/{pid}/status")).unwrap(),
        &["Uid:\t65532\t65532"],
    );

    buildah.container("stand-in");
    let version = output_of(&mut buildah.command("run stand-in redis-server --version"));
    assert!(
        version.starts_with("Redis server") && !version.contains("sentinel-proxy"),
        "{version}"
    );
    let address = free_address();
    let file =
        format!("bind 127.0.0.1\nport {}\n{}", address.port(), monitor_line(server.address()));
    let program = ["sh", "-c", "exec redis-server /config/file --sentinel"];
    let running = buildah.sentinel("stand-in", &file, address, &program);
    assert!(running.0.client().info("proxy_version").is_some());
    assert_eq!(running.0.master(), Some(server.address()));
}
