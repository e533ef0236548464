# Sidekiq on its defaults. Usage: sidekiq_app.rb URL worker|producer

require "sidekiq"

$stdout.sync = true
Redis.silence_deprecations = true

class Job
  include Sidekiq::Worker

  def perform(number)
    sleep 0.2
    $stdout.write "\nran #{number}\n"
  end
end

# The worker loads this file a second time, for the class alone.
unless ENV.key?("BUSY_ROLE")
  ENV["REDIS_URL"], ENV["BUSY_ROLE"] = ARGV
  if ENV["BUSY_ROLE"] == "worker"
    require "sidekiq/cli"
    Sidekiq::CLI.instance.parse(["--require", __FILE__, "--concurrency", "2"])
    Sidekiq::CLI.instance.run
  else
    (0..).each do |number|
      puts "paused" unless File.exist?("go")
      sleep 0.1 until File.exist?("go")
      begin
        Job.perform_async(number)
        puts "queued #{number}"
      rescue StandardError => error
        puts "refused #{number}: #{error}"
      end
      sleep 0.1
    end
  end
end
