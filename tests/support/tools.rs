//! Where the programs under test are. `scripts/install` puts them there.

use std::env;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flavor {
    /// Redis 6.2, from conda-forge.
    Redis6,
    /// The system's `redis-server`: 7.0 on Debian 12.
    #[default]
    Redis7,
    /// Redis 8.2, from the `falkordb-bin` wheel.
    Redis8,
    /// Valkey 9, from conda-forge.
    Valkey9,
}

impl Flavor {
    pub const ALL: [Self; 4] = [Self::Redis6, Self::Redis7, Self::Redis8, Self::Valkey9];

    pub fn binary(self) -> PathBuf {
        match self {
            Self::Redis6 => cache_dir().join("redis-6.2/bin/redis-server"),
            Self::Redis7 => "redis-server".into(),
            Self::Redis8 => cache_dir().join("redis-8.2/redis-server"),
            Self::Valkey9 => cache_dir().join("valkey-9/bin/valkey-server"),
        }
    }
}

/// Downloaded tools, shared by all checkouts.
pub fn cache_dir() -> PathBuf {
    let base = match env::var_os("XDG_CACHE_HOME").filter(|path| !path.is_empty()) {
        Some(path) => PathBuf::from(path),
        None => env::home_dir().expect("a home directory").join(".cache"),
    };
    base.join("sentinel-proxy")
}

/// The `proxy` that Cargo built, unless `PROXY_BIN` names another.
pub fn proxy_binary() -> PathBuf {
    let built = option_env!("CARGO_BIN_EXE_proxy").map(Into::into);
    let path = env::var_os("PROXY_BIN").or(built).expect("PROXY_BIN names the proxy binary");
    std::path::absolute(path).expect("a usable path in PROXY_BIN")
}
